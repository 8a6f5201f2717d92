package codec

import (
	"bytes"
	"slices"
	"unicode/utf8"

	"pgjsonb-storaged/codec/pickle"
)

// A pyValue is a node that can be changed, and joined to those of another graph.
// One pointer is one Python object.
type pyValue struct {
	kind   kind
	op     pickle.Op
	number int64
	data   []byte     // of an integer, its whole opcode: that tells Python 2's long from int
	kids   []*pyValue // nil for an absent part
}

// valuesOf returns a fresh copy of both pickles.
func valuesOf(g *graph) (class, state *pyValue) {
	values := make([]pyValue, len(g.nodes))
	scanner := pickle.NewScanner(g.record)
	for i, n := range g.nodes {
		v := &values[i]
		v.kind, v.op = n.kind, n.op
		switch {
		case n.kind == kindInt || n.kind == kindBigInt:
			v.number, v.data = n.number, nextInteger(&scanner, g.record)
		case n.kind < kindBigInt:
			v.number = n.number
		case n.kind < kindTuple:
			v.data = g.data(nodeID(i))
		default:
			v.kids = make([]*pyValue, n.size)
			for j, kid := range g.kids(nodeID(i)) {
				if kid != 0 {
					v.kids[j] = &values[kid]
				}
			}
		}
	}
	return &values[g.class], &values[g.state]
}

// nextInteger relies on the parser making one node for each integer, in order.
func nextInteger(scanner *pickle.Scanner, record []byte) []byte {
	for {
		start := scanner.Pos()
		op, arg, err := scanner.Next()
		check(err)
		switch op {
		case pickle.Int, pickle.Long, pickle.Long1, pickle.Long4, pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
			if _, isBool := pickle.Bool(op, arg); !isBool {
				return record[start:scanner.Pos()]
			}
		}
	}
}

func (v *pyValue) clone() *pyValue {
	copied := *v
	copied.kids = slices.Clone(v.kids)
	return &copied
}

func (v *pyValue) isString() bool { return v.kind == kindUnicode || v.kind == kindString }

// isText reports whether the data fits a JSON string.
func (v *pyValue) isText() bool { return utf8.Valid(v.data) && bytes.IndexByte(v.data, 0) < 0 }

// callee returns "module.name" of the class or function that makes an object.
func (v *pyValue) callee() string {
	if v.kind != kindObject || v.kids[partCallable].kind != kindGlobal {
		return ""
	}
	names := v.kids[partCallable].kids
	module := string(names[0].data)
	if module == "__builtin__" {
		module = "builtins"
	}
	return module + "." + string(names[1].data)
}

// setItems returns the list in set([…]) or frozenset([…]), else nil.
func (v *pyValue) setItems() *pyValue {
	if callee := v.callee(); v.op == pickle.Reduce && (callee == "builtins.set" || callee == "builtins.frozenset") {
		if args := v.kids[partArgs].kids; len(args) == 1 && args[0].kind == kindList {
			return args[0]
		}
	}
	return nil
}

// isMutable reports whether a program could tell the value from a copy.
func (v *pyValue) isMutable() bool {
	switch v.callee() {
	case "datetime.datetime", "datetime.date", "datetime.time", "datetime.timedelta", "datetime.timezone",
		"decimal.Decimal", "uuid.UUID", "builtins.frozenset", "DateTime.DateTime.DateTime":
		return false
	}
	return v.kind == kindList || v.kind == kindDict || v.kind == kindSet || v.kind == kindObject
}

func (v *pyValue) depthOf(text string, seen map[*pyValue]bool) (depth int, found bool) {
	if v == nil || seen[v] {
		return 0, false
	}
	if len(v.kids) > 0 {
		seen[v] = true
	}
	for _, kid := range v.kids {
		if depth, found = kid.depthOf(text, seen); found {
			return depth + 1, true
		}
	}
	return 0, v.kind == kindUnicode && string(v.data) == text
}

func newCall(module, name string, args ...*pyValue) *pyValue {
	global := &pyValue{kind: kindGlobal, kids: []*pyValue{newText(module), newText(name)}}
	return &pyValue{kind: kindObject, op: pickle.Reduce, kids: []*pyValue{global, {kind: kindTuple, kids: args}, partCount - 1: nil}}
}

func newText(text string) *pyValue { return &pyValue{kind: kindUnicode, data: []byte(text)} }

// A comparison tells whether values are alike, in types and order too.
type comparison struct {
	open   map[*pyValue]*pyValue // the pairs around the one being compared
	known  map[[2]*pyValue]bool
	unroll bool // a cycle equals nothing
}

func newComparison() *comparison {
	return &comparison{open: map[*pyValue]*pyValue{}, known: map[[2]*pyValue]bool{}}
}

func (c *comparison) equal(a, b *pyValue) bool {
	if a == nil || b == nil {
		return a == b
	}
	if partner, isCycle := c.open[b]; isCycle {
		return partner == a && !c.unroll
	}
	if a.kind != b.kind || a.number != b.number || len(a.kids) != len(b.kids) || !bytes.Equal(a.data, b.data) ||
		a.kind == kindObject && a.op != b.op {
		return false
	}
	if len(a.kids) == 0 {
		return true
	}
	same, known := c.known[[2]*pyValue{a, b}]
	if !known {
		c.open[b] = a
		same = slices.EqualFunc(a.kids, b.kids, c.equal)
		delete(c.open, b)
		c.known[[2]*pyValue{a, b}] = same
	}
	return same
}
