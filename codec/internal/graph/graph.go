package graph

import (
	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontext"
	"pgjsonb-storaged/codec/pickle"
)

// A Kind is the type of a node.
type Kind uint8

// The kinds. Code compares them by order, so each must stay in its group.
const (
	KindAbsent Kind = iota

	// These keep their value in Node.Number.
	KindNone
	KindBool
	KindInt
	KindFloat // as its bits
	KindExtension

	// These keep their value in Graph.Data.
	KindBigInt // as the argument of Node.Op
	KindUnicode
	KindString // Python 2's str
	KindBytes
	KindByteArray

	// These have children.
	KindTuple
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

// A NodeID is an index into Graph.Nodes. Node 0 is absent.
type NodeID uint32

// A Node is one Python value.
type Node struct {
	Number      int64  // a scalar's value, or the room reserved for children
	start, Size uint32 // of the data or the children

	// The renderer keeps its notes here, which spares it a table of its own.
	TextStart, TextEnd uint32 // where the value's JSON is, once that can be copied
	Open               uint16 // the value's level in the JSON while it is being rendered, else 0
	Rendered           bool   // the value has been written at least once

	Kind    Kind
	Op      pickle.Op // the opcode that made the value
	decoded bool      // its data is in Graph.decoded, not in the record
}

// An Opener is a GET or a MARK opcode. Pickle writes a container's items before
// the container, so several nested values can begin at one such opcode. In ((x,),)
// with x in the memo, both tuples and x begin at the GET. Wraps tells the writer
// how many values to pass before it reaches the one that the opcode belongs to.
type Opener struct {
	Pos    uint32
	Number uint32    // a GET's index, or the count of values after a MARK
	Wraps  uint32    // how many enclosing values begin here too
	Closer pickle.Op // the opcode that took the MARK; 0 for a GET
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

// Kind returns the type of a node.
func (g *Graph) Kind(id NodeID) Kind { return g.Nodes[id].Kind }

// Data returns the bytes of a string, of bytes or of a big integer.
func (g *Graph) Data(id NodeID) []byte {
	n := &g.Nodes[id]
	if n.decoded {
		return g.decoded[n.start : n.start+n.Size]
	}
	return g.Record[n.start : n.start+n.Size]
}

// Children returns the nodes that a container or an object holds.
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

// IsEmptyTuple reports whether the node is ().
func (g *Graph) IsEmptyTuple(id NodeID) bool {
	return g.Kind(id) == KindTuple && g.Nodes[id].Size == 0
}

// IsString reports whether the node is a str or unicode of either Python.
func (g *Graph) IsString(id NodeID) bool {
	return g.Kind(id) == KindUnicode || g.Kind(id) == KindString
}

// IsText reports whether the node is rendered as a JSON string.
func (g *Graph) IsText(id NodeID) bool { return g.IsString(id) && jsontext.IsStorable(g.Data(id)) }

// IsName reports whether the node is text of at most bounds.MaxName bytes.
func (g *Graph) IsName(id NodeID) bool { return g.Nodes[id].Size <= bounds.MaxName && g.IsText(id) }

// Equals reports whether the node is a string with this text.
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

// IsGlobal reports whether the node is the class or function module.name.
func (g *Graph) IsGlobal(id NodeID, module, name string) bool {
	return g.Kind(id) == KindGlobal && g.Equals(g.Children(id)[1], name) && g.Equals(g.Children(id)[0], module)
}

// IsBuiltin reports whether the node is the builtin of this name, in either
// Python.
func (g *Graph) IsBuiltin(id NodeID, name string) bool {
	return g.IsGlobal(id, "builtins", name) || g.IsGlobal(id, "__builtin__", name)
}

// Call returns the callable and arguments of a REDUCE whose result was given no
// state or items. For any other node it returns 0 and nil.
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
