package tojson

import (
	"encoding/base64"
	"math"
	"math/big"
	"strconv"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontext"
	"pgjsonb-storaged/codec/internal/topickle"
	"pgjsonb-storaged/codec/pickle"
)

// A Style holds the precautions that few records need. Encode tries without them
// first.
type Style struct {
	NoRepeats bool // write a shared value once
	CheckKeys bool // look for keys that JSONB would merge
}

// A Renderer writes a graph as JSON. It spells numbers as PostgreSQL will print
// them, so that the size limit holds for what comes back too.
type Renderer struct {
	*graph.Graph
	Style
	out     []byte
	Hints   []topickle.Hint
	depth   int
	limit   int
	Departs bool // the record surely needs departures, so a replay without them is not worth trying
	cycles  int  // how many @cycle markers were written

	// The last class that a reference named, and where its JSON string is.
	lastClass          graph.NodeID
	lastDots           topickle.Form
	lastStart, lastEnd int
}

// shortString is the size up to which a shared string is always repeated.
const shortString = 64

// Render returns the JSON of a record's state, in a buffer that the next call
// overwrites.
func (r *Renderer) Render(g *graph.Graph, class graph.Class, style Style) []byte {
	*r = Renderer{Graph: g, Style: style, out: r.out[:0], Hints: r.Hints[:0], limit: bounds.MaxState}
	if style != (Style{}) {
		for i := range g.Nodes {
			n := &g.Nodes[i]
			n.Open, n.Rendered, n.TextEnd = 0, false, 0
		}
	}
	r.Departs = g.Protocols != [2]byte{3, 3}
	if !style.NoRepeats {
		r.limit = min(bounds.MaxState, bounds.RepeatFactor*len(g.Record)+bounds.RepeatAllowance)
	}
	if !r.btree(topickle.BTreeClassOf(class)) {
		r.value(g.State)
	}
	r.reserve(0)
	return r.out
}

func (r *Renderer) raw(text string) { r.out = append(r.out, text...) }

// reserve fails unless size more bytes are within the limit.
func (r *Renderer) reserve(size int) {
	if len(r.out)+size > r.limit {
		bounds.Check(bounds.ErrTooLarge)
	}
}

// begin writes text that opens so many levels of JSON.
func (r *Renderer) begin(text string, levels int) {
	r.depth += levels
	if r.depth > bounds.MaxDepth {
		bounds.Check(bounds.ErrTooLarge)
	}
	r.raw(text)
}

// end writes text that closes so many levels of JSON.
func (r *Renderer) end(text string, levels int) {
	r.depth -= levels
	r.raw(text)
}

// hint notes the form of the object that is written next.
func (r *Renderer) hint(f topickle.Form) {
	if f != 0 {
		r.Hints = append(r.Hints, topickle.Hint{Pos: uint32(len(r.out)), Form: f})
	}
}

func (r *Renderer) int(n int64) { r.out = jsontext.AppendInt(r.out, n) }

func (r *Renderer) value(id graph.NodeID) {
	n := &r.Nodes[id]
	r.reserve(0)
	switch n.Kind {
	case graph.KindInt:
		r.int(n.Number)
	case graph.KindNone:
		r.raw("null")
	case graph.KindBool:
		r.out = strconv.AppendBool(r.out, n.Number != 0)
	case graph.KindFloat:
		r.float(math.Float64frombits(uint64(n.Number)))
	case graph.KindExtension:
		r.intMarker(`{"@ext":`, n.Number)
	default:
		r.repeatable(id, n)
	}
}

// repeatable writes a value that may occur more than once, or within itself.
func (r *Renderer) repeatable(id graph.NodeID, n *graph.Node) {
	switch {
	case n.Open != 0:
		r.cycles++
		r.intMarker(`{"@cycle":`, int64(r.depth+1-int(n.Open)))
	case r.NoRepeats && n.Rendered && r.isBulky(id):
		r.raw(`{"@same":true}`)
	case n.TextEnd != 0:
		r.copyJSON(n)
	default:
		start, cycles := len(r.out), r.cycles
		n.Open, n.Rendered = uint16(r.depth+1), true
		if n.Kind == graph.KindUnicode {
			r.string(id)
		} else {
			r.inFull(id)
		}
		n.Open = 0
		if r.cycles == cycles { // JSON with a @cycle in it cannot be copied to another level
			n.TextStart, n.TextEnd = uint32(start), uint32(len(r.out))
		}
	}
}

// copyJSON copies the JSON of a value that was written before.
func (r *Renderer) copyJSON(n *graph.Node) {
	r.Departs = r.Departs || n.Kind >= graph.KindTuple && n.Kind != graph.KindGlobal
	r.reserve(int(n.TextEnd - n.TextStart))
	r.out = append(r.out, r.out[n.TextStart:n.TextEnd]...)
}

// isBulky reports whether a repeat of the value becomes @same under NoRepeats.
func (r *Renderer) isBulky(id graph.NodeID) bool {
	switch k := r.Kind(id); {
	case k < graph.KindTuple:
		return r.Nodes[id].Size > shortString
	case k == graph.KindGlobal:
		return false
	}
	return true
}

// intMarker writes a marker whose value is an integer.
func (r *Renderer) intMarker(prefix string, n int64) {
	r.raw(prefix)
	r.int(n)
	r.raw("}")
}

// inFull writes a value itself, and not a copy of earlier JSON or a reference to
// it.
func (r *Renderer) inFull(id graph.NodeID) {
	switch r.Kind(id) {
	case graph.KindUnicode, graph.KindString:
		r.string(id)
	case graph.KindBytes:
		r.base64(`{"@b":"`, r.Data(id))
	case graph.KindByteArray:
		r.base64(`{"@ba":"`, r.Data(id))
	case graph.KindBigInt:
		r.raw(`{"@bi":"`)
		r.out = r.bigInt(id).Append(r.out, 10)
		r.raw(`"}`)
	case graph.KindList:
		r.array(r.Children(id))
	case graph.KindTuple:
		r.wrapped(`{"@t":`, r.Children(id))
	case graph.KindSet:
		r.wrapped(`{"@set":`, r.Children(id))
	case graph.KindFrozenSet:
		r.wrapped(`{"@fset":`, r.Children(id))
	case graph.KindDict:
		r.dict(r.Children(id))
	case graph.KindGlobal:
		r.raw(`{"@cls":`)
		r.classPair(id)
		r.raw("}")
	case graph.KindReference:
		r.reference(r.Children(id)[0])
	default:
		r.object(id)
	}
}

func (r *Renderer) bigInt(id graph.NodeID) *big.Int {
	// Conversion to decimal is not linear. A byte makes up to 2.41 digits.
	op, data := r.Nodes[id].Op, r.Data(id)
	if op != pickle.Int && op != pickle.Long && len(data) > pickle.MaxIntDigits*100/241 {
		bounds.Fail("integer has more than %d digits", pickle.MaxIntDigits)
	}
	n, huge, err := pickle.ParseInt(op, data)
	bounds.Check(err)
	if huge == nil {
		return big.NewInt(n)
	}
	return huge
}

// float always writes a fraction, which JSONB keeps: it tells 1.0 from 1.
func (r *Renderer) float(f float64) {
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

func (r *Renderer) base64(prefix string, data []byte) {
	r.reserve(base64.StdEncoding.EncodedLen(len(data)))
	r.raw(prefix)
	r.out = base64.StdEncoding.AppendEncode(r.out, data)
	r.raw(`"}`)
}

// Output returns the JSON written so far, also after a failure.
func (r *Renderer) Output() []byte { return r.out }
