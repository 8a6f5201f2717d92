package codec

import (
	"encoding/base64"
	"math"
	"math/big"
	"strconv"

	"pgjsonb-storaged/codec/pickle"
)

// A renderStyle holds the precautions that few records need.
type renderStyle struct {
	noRepeats bool // write a shared value once
	checkKeys bool // look for keys that JSONB would merge
}

// A renderer writes a graph as JSON. It spells numbers as PostgreSQL will print
// them, so that the size limit holds for what comes back too.
type renderer struct {
	*graph
	renderStyle
	out     []byte
	hints   []hint
	depth   int
	limit   int
	departs bool // the record is surely not what the writer would predict
	cycles  int  // markers written so far

	// The last class that a reference named, and where its JSON string is.
	lastClass          nodeID
	lastDots           form
	lastStart, lastEnd int
}

// shortString is the size up to which a shared string is always repeated.
const shortString = 64

func (r *renderer) render(g *graph, class Class, style renderStyle) []byte {
	*r = renderer{graph: g, renderStyle: style, out: r.out[:0], hints: r.hints[:0], limit: maxState}
	if style != (renderStyle{}) {
		for i := range g.nodes {
			n := &g.nodes[i]
			n.open, n.rendered, n.textEnd = 0, false, 0
		}
	}
	r.departs = g.protocols != [2]byte{3, 3}
	if !style.noRepeats {
		r.limit = min(maxState, repeatFactor*len(g.record)+repeatAllowance)
	}
	if !r.btree(btreeClassOf(class)) {
		r.value(g.state)
	}
	r.reserve(0)
	return r.out
}

func (r *renderer) raw(text string) { r.out = append(r.out, text...) }

// reserve fails unless size more bytes are within the limit.
func (r *renderer) reserve(size int) {
	if len(r.out)+size > r.limit {
		check(errTooLarge)
	}
}

// begin writes text that opens levels of JSON, and end text that closes them.
func (r *renderer) begin(text string, levels int) {
	if r.depth += levels; r.depth > maxDepth {
		check(errTooLarge)
	}
	r.raw(text)
}

func (r *renderer) end(text string, levels int) {
	r.depth -= levels
	r.raw(text)
}

// hint notes the form of the object that is written next.
func (r *renderer) hint(f form) {
	if f != 0 {
		r.hints = append(r.hints, hint{uint32(len(r.out)), f})
	}
}

func (r *renderer) int(n int64) { r.out = appendInt(r.out, n) }

func (r *renderer) value(id nodeID) {
	n := &r.nodes[id]
	r.reserve(0)
	switch n.kind {
	case kindInt:
		r.int(n.number)
	case kindNone:
		r.raw("null")
	case kindBool:
		r.out = strconv.AppendBool(r.out, n.number != 0)
	case kindFloat:
		r.float(math.Float64frombits(uint64(n.number)))
	case kindExtension:
		r.counted(`{"@ext":`, n.number)
	default:
		r.repeatable(id, n)
	}
}

// repeatable writes a value that may occur more than once, or within itself.
func (r *renderer) repeatable(id nodeID, n *node) {
	switch {
	case n.open != 0:
		r.cycles++
		r.counted(`{"@cycle":`, int64(r.depth+1-int(n.open)))
	case r.noRepeats && n.rendered && r.isBulky(id):
		r.raw(`{"@same":true}`)
	case n.textEnd != 0:
		r.again(n)
	default:
		start, cycles := len(r.out), r.cycles
		n.open, n.rendered = uint16(r.depth+1), true
		if n.kind == kindUnicode {
			r.string(id)
		} else {
			r.shareable(id)
		}
		if n.open = 0; r.cycles == cycles { // a @cycle depends on where it stands
			n.textStart, n.textEnd = uint32(start), uint32(len(r.out))
		}
	}
}

// again copies the JSON of a value that was written before.
func (r *renderer) again(n *node) {
	r.departs = r.departs || n.kind >= kindTuple && n.kind != kindGlobal
	r.reserve(int(n.textEnd - n.textStart))
	r.out = append(r.out, r.out[n.textStart:n.textEnd]...)
}

func (r *renderer) isBulky(id nodeID) bool {
	switch k := r.kind(id); {
	case k < kindTuple:
		return r.nodes[id].size > shortString
	case k == kindGlobal:
		return false
	}
	return true
}

func (r *renderer) counted(prefix string, n int64) {
	r.raw(prefix)
	r.int(n)
	r.raw("}")
}

func (r *renderer) shareable(id nodeID) {
	switch r.kind(id) {
	case kindUnicode, kindString:
		r.string(id)
	case kindBytes:
		r.base64(`{"@b":"`, r.data(id))
	case kindByteArray:
		r.base64(`{"@ba":"`, r.data(id))
	case kindBigInt:
		r.raw(`{"@bi":"`)
		r.out = r.bigInt(id).Append(r.out, 10)
		r.raw(`"}`)
	case kindList:
		r.array(r.kids(id))
	case kindTuple:
		r.wrapped(`{"@t":`, r.kids(id))
	case kindSet:
		r.wrapped(`{"@set":`, r.kids(id))
	case kindFrozenSet:
		r.wrapped(`{"@fset":`, r.kids(id))
	case kindDict:
		r.dict(r.kids(id))
	case kindGlobal:
		r.raw(`{"@cls":`)
		r.classPair(id)
		r.raw("}")
	case kindReference:
		r.reference(r.kids(id)[0])
	default:
		r.object(id)
	}
}

func (r *renderer) bigInt(id nodeID) *big.Int {
	// Conversion to decimal is not linear. A byte makes up to 2.41 digits.
	op, data := r.nodes[id].op, r.data(id)
	if op != pickle.Int && op != pickle.Long && len(data) > pickle.MaxIntDigits*100/241 {
		fail("integer has more than %d digits", pickle.MaxIntDigits)
	}
	n, huge, err := pickle.ParseInt(op, data)
	check(err)
	if huge == nil {
		return big.NewInt(n)
	}
	return huge
}

// float always writes a fraction, which JSONB keeps: it tells 1.0 from 1.
func (r *renderer) float(f float64) {
	switch {
	case math.IsNaN(f):
		r.raw(`{"@f":"NaN"}`)
	case math.IsInf(f, 1):
		r.raw(`{"@f":"Infinity"}`)
	case math.IsInf(f, -1):
		r.raw(`{"@f":"-Infinity"}`)
	case f == 0: // JSONB has no -0.0
		r.raw("0.0")
	default:
		r.out = strconv.AppendFloat(r.out, f, 'f', -1, 64)
		if f == math.Trunc(f) {
			r.raw(".0")
		}
	}
}

func (r *renderer) base64(prefix string, data []byte) {
	r.reserve(base64.StdEncoding.EncodedLen(len(data)))
	r.raw(prefix)
	r.out = base64.StdEncoding.AppendEncode(r.out, data)
	r.raw(`"}`)
}

// output returns the JSON written so far, also after a failure.
func (r *renderer) output() []byte { return r.out }
