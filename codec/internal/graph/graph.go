package graph

import (
	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontext"
	"pgjsonb-storaged/codec/pickle"
)

// A Kind is the type of a node.
type Kind uint8

const (
	KindAbsent Kind = iota
	KindNone        // the next four keep their value in number
	KindBool
	KindInt
	KindFloat
	KindExtension
	KindBigInt // the next five have data; here it is op's argument
	KindUnicode
	KindString // Python 2's str
	KindBytes
	KindByteArray
	KindTuple // the rest have children
	KindList
	KindDict // keys and values in turn
	KindSet
	KindFrozenSet
	KindGlobal    // module, name
	KindReference // the persistent id
	KindObject    // the parts below
)

// The children of a KindObject node. Each may be absent.
const (
	PartCallable = iota
	PartArgs
	PartKeywords
	PartAppends
	PartItems
	PartState
	PartCount
)

// A NodeID is an index into graph.nodes. Node 0 is absent.
type NodeID uint32

// A Node is one Python value.
type Node struct {
	Number             int64  // a scalar's value, or the room reserved for children
	start, Size        uint32 // of the data or the children
	TextStart, TextEnd uint32 // of its JSON, once that can be copied
	Open               uint16 // its level in the JSON while it is being rendered
	Kind               Kind
	Op                 pickle.Op // that made it
	decoded            bool      // its data is in graph.decoded, not in the record
	Rendered           bool
}

// A Opener is a GET or a MARK. Pickle is postfix, so several nested values can
// begin at one such opcode; the lead tells the writer which of them it belongs to.
type Opener struct {
	Pos    uint32
	Number uint32    // a GET's index, or the count of values after a MARK
	Wraps  uint32    // enclosing values that begin here too
	Closer pickle.Op // that took the MARK; 0 for a GET
}

// A Graph is a parsed record.
type Graph struct {
	Record   []byte // without FRAME opcodes
	Frames   []Frame
	Nodes    []Node
	children []NodeID
	decoded  []byte
	Openers  []Opener

	Class, State NodeID
	ClassSize    int     // bytes of the first pickle
	Protocols    [2]byte // of each pickle
}

func (g *Graph) Kind(id NodeID) Kind { return g.Nodes[id].Kind }

func (g *Graph) Data(id NodeID) []byte {
	n := &g.Nodes[id]
	if n.decoded {
		return g.decoded[n.start : n.start+n.Size]
	}
	return g.Record[n.start : n.start+n.Size]
}

func (g *Graph) Children(id NodeID) []NodeID {
	n := &g.Nodes[id]
	return g.children[n.start : n.start+n.Size]
}

// Tuple returns the items of a tuple, and nil for anything else.
func (g *Graph) Tuple(id NodeID) []NodeID {
	if g.Kind(id) != KindTuple {
		return nil
	}
	return g.Children(id)
}

func (g *Graph) IsEmptyTuple(id NodeID) bool {
	return g.Kind(id) == KindTuple && g.Nodes[id].Size == 0
}

func (g *Graph) IsString(id NodeID) bool {
	return g.Kind(id) == KindUnicode || g.Kind(id) == KindString
}

// IsText reports whether the node is rendered as a JSON string.
func (g *Graph) IsText(id NodeID) bool { return g.IsString(id) && jsontext.IsStorable(g.Data(id)) }

// IsName reports whether the node is text that is short enough to look at often.
func (g *Graph) IsName(id NodeID) bool { return g.Nodes[id].Size <= bounds.MaxName && g.IsText(id) }

func (g *Graph) Equals(id NodeID, text string) bool {
	return g.IsString(id) && string(g.Data(id)) == text
}

// Binary returns the data of bytes or of a Python 2 str, and nil for anything else.
func (g *Graph) Binary(id NodeID) []byte {
	if g.Kind(id) != KindBytes && g.Kind(id) != KindString {
		return nil
	}
	return g.Data(id)
}

func (g *Graph) IsGlobal(id NodeID, module, name string) bool {
	return g.Kind(id) == KindGlobal && g.Equals(g.Children(id)[1], name) && g.Equals(g.Children(id)[0], module)
}

func (g *Graph) IsBuiltin(id NodeID, name string) bool {
	return g.IsGlobal(id, "builtins", name) || g.IsGlobal(id, "__builtin__", name)
}

// Call returns the callable and arguments of a REDUCE that nothing was added to.
func (g *Graph) Call(id NodeID) (callable NodeID, args []NodeID) {
	if g.Kind(id) != KindObject || g.Nodes[id].Op != pickle.Reduce {
		return 0, nil
	}
	parts := g.Children(id)
	if parts[PartAppends]|parts[PartItems]|parts[PartState] != 0 || g.Kind(parts[PartArgs]) != KindTuple {
		return 0, nil
	}
	return parts[PartCallable], g.Children(parts[PartArgs])
}
