package edit

import (
	"bytes"
	"slices"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/pickle"
)

// A pyValue is a node that can be changed, and joined to those of another graph.
// One pointer is one Python object.
type pyValue struct {
	kind     graph.Kind
	op       pickle.Op
	number   int64
	data     []byte     // of an integer, its whole opcode: that tells Python 2's long from int
	children []*pyValue // nil for an absent part
}

// valuesOf returns a fresh copy of both pickles.
func valuesOf(g *graph.Graph) (class, state *pyValue) {
	values := make([]pyValue, len(g.Nodes))
	scanner := pickle.NewScanner(g.Record)
	for i, n := range g.Nodes {
		v := &values[i]
		v.kind, v.op = n.Kind, n.Op
		switch {
		case n.Kind == graph.KindInt || n.Kind == graph.KindBigInt:
			v.number, v.data = n.Number, nextInteger(&scanner, g.Record)
		case n.Kind < graph.KindBigInt:
			v.number = n.Number
		case n.Kind < graph.KindTuple:
			v.data = g.Data(graph.NodeID(i))
		default:
			v.children = make([]*pyValue, n.Size)
			for j, child := range g.Children(graph.NodeID(i)) {
				if child != 0 {
					v.children[j] = &values[child]
				}
			}
		}
	}
	return &values[g.Class], &values[g.State]
}

// nextInteger returns the next integer opcode with its argument. The parser makes
// one node for each, in the same order.
func nextInteger(scanner *pickle.Scanner, record []byte) []byte {
	for {
		start := scanner.Pos()
		op, arg, err := scanner.Next()
		bounds.Check(err)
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
	copied.children = slices.Clone(v.children)
	return &copied
}

func (v *pyValue) isString() bool { return v.kind == graph.KindUnicode || v.kind == graph.KindString }

// isText reports whether the data fits a JSON string.
func (v *pyValue) isText() bool { return utf8.Valid(v.data) && bytes.IndexByte(v.data, 0) < 0 }

// callee returns "module.name" of the class or function that makes an object.
func (v *pyValue) callee() string {
	if v.kind != graph.KindObject || v.children[graph.PartCallable].kind != graph.KindGlobal {
		return ""
	}
	names := v.children[graph.PartCallable].children
	module := string(names[0].data)
	if module == "__builtin__" {
		module = "builtins"
	}
	return module + "." + string(names[1].data)
}

// setItems returns the list in set([…]) or frozenset([…]), else nil.
func (v *pyValue) setItems() *pyValue {
	if callee := v.callee(); v.op == pickle.Reduce && (callee == "builtins.set" || callee == "builtins.frozenset") {
		if args := v.children[graph.PartArgs].children; len(args) == 1 && args[0].kind == graph.KindList {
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
	return v.kind == graph.KindList || v.kind == graph.KindDict || v.kind == graph.KindSet || v.kind == graph.KindObject
}

func (v *pyValue) depthOf(text string, seen map[*pyValue]bool) (depth int, found bool) {
	if v == nil || seen[v] {
		return 0, false
	}
	if len(v.children) > 0 {
		seen[v] = true
	}
	for _, child := range v.children {
		depth, found = child.depthOf(text, seen)
		if found {
			return depth + 1, true
		}
	}
	return 0, v.kind == graph.KindUnicode && string(v.data) == text
}

func newCall(module, name string, args ...*pyValue) *pyValue {
	global := &pyValue{kind: graph.KindGlobal, children: []*pyValue{newText(module), newText(name)}}
	return &pyValue{kind: graph.KindObject, op: pickle.Reduce, children: []*pyValue{global, {kind: graph.KindTuple, children: args}, graph.PartCount - 1: nil}}
}

func newText(text string) *pyValue { return &pyValue{kind: graph.KindUnicode, data: []byte(text)} }

// A comparison tells whether values are alike, in types and order too.
type comparison struct {
	open   map[*pyValue]*pyValue // the pairs around the one being compared
	known  map[[2]*pyValue]bool
	unroll bool // a value that refers to an enclosing one counts as changed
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
	if a.kind != b.kind || a.number != b.number || len(a.children) != len(b.children) || !bytes.Equal(a.data, b.data) ||
		a.kind == graph.KindObject && a.op != b.op {
		return false
	}
	if len(a.children) == 0 {
		return true
	}
	same, known := c.known[[2]*pyValue{a, b}]
	if !known {
		c.open[b] = a
		same = slices.EqualFunc(a.children, b.children, c.equal)
		delete(c.open, b)
		c.known[[2]*pyValue{a, b}] = same
	}
	return same
}
