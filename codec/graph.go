package codec

import (
	"pgjsonb-storaged/codec/pickle"
)

// A kind is the type of a node.
type kind uint8

const (
	kindAbsent kind = iota
	kindNone        // the next four keep their value in number
	kindBool
	kindInt
	kindFloat
	kindExtension
	kindBigInt // the next five have data; here it is op's argument
	kindUnicode
	kindString // Python 2's str
	kindBytes
	kindByteArray
	kindTuple // the rest have children
	kindList
	kindDict // keys and values in turn
	kindSet
	kindFrozenSet
	kindGlobal    // module, name
	kindReference // the persistent id
	kindObject    // the parts below
)

// The children of a kindObject node. Each may be absent.
const (
	partCallable = iota
	partArgs
	partKeywords
	partAppends
	partItems
	partState
	partCount
)

// A nodeID is an index into graph.nodes. Node 0 is absent.
type nodeID uint32

// A node is one Python value.
type node struct {
	number             int64  // a scalar's value, or the room reserved for children
	start, size        uint32 // of the data or the children
	textStart, textEnd uint32 // of its JSON, once that can be copied
	open               uint16 // its level in the JSON while it is being rendered
	kind               kind
	op                 pickle.Op // that made it
	decoded            bool      // its data is in graph.decoded, not in the record
	rendered           bool
}

// A lead is a GET or a MARK. Pickle is postfix, so several nested values can
// begin at one such opcode; the lead tells the writer which of them it belongs to.
type lead struct {
	pos    uint32
	number uint32    // a GET's index, or the count of values after a MARK
	wraps  uint32    // enclosing values that begin here too
	closer pickle.Op // that took the MARK; 0 for a GET
}

// A frame is a FRAME opcode, at its position in the record without them.
type frame struct{ pos, size uint64 }

// A graph is a parsed record.
type graph struct {
	record   []byte // without FRAME opcodes
	frames   []frame
	nodes    []node
	children []nodeID
	decoded  []byte
	leads    []lead

	class, state nodeID
	classSize    int     // bytes of the first pickle
	protocols    [2]byte // of each pickle
}

func (g *graph) kind(id nodeID) kind { return g.nodes[id].kind }

func (g *graph) data(id nodeID) []byte {
	n := &g.nodes[id]
	if n.decoded {
		return g.decoded[n.start : n.start+n.size]
	}
	return g.record[n.start : n.start+n.size]
}

func (g *graph) kids(id nodeID) []nodeID {
	n := &g.nodes[id]
	return g.children[n.start : n.start+n.size]
}

// tuple returns the items of a tuple, and nil for anything else.
func (g *graph) tuple(id nodeID) []nodeID {
	if g.kind(id) != kindTuple {
		return nil
	}
	return g.kids(id)
}

func (g *graph) isEmptyTuple(id nodeID) bool {
	return g.kind(id) == kindTuple && g.nodes[id].size == 0
}

func (g *graph) isString(id nodeID) bool {
	return g.kind(id) == kindUnicode || g.kind(id) == kindString
}

// isText reports whether the node is rendered as a JSON string.
func (g *graph) isText(id nodeID) bool { return g.isString(id) && isStorable(g.data(id)) }

// isName reports whether the node is text that is short enough to look at often.
func (g *graph) isName(id nodeID) bool { return g.nodes[id].size <= maxName && g.isText(id) }

func (g *graph) equals(id nodeID, text string) bool {
	return g.isString(id) && string(g.data(id)) == text
}

// binary returns the data of bytes or of a Python 2 str, and nil for anything else.
func (g *graph) binary(id nodeID) []byte {
	if g.kind(id) != kindBytes && g.kind(id) != kindString {
		return nil
	}
	return g.data(id)
}

func (g *graph) isGlobal(id nodeID, module, name string) bool {
	return g.kind(id) == kindGlobal && g.equals(g.kids(id)[1], name) && g.equals(g.kids(id)[0], module)
}

func (g *graph) isBuiltin(id nodeID, name string) bool {
	return g.isGlobal(id, "builtins", name) || g.isGlobal(id, "__builtin__", name)
}

// call returns the callable and arguments of a REDUCE that nothing was added to.
func (g *graph) call(id nodeID) (callable nodeID, args []nodeID) {
	if g.kind(id) != kindObject || g.nodes[id].op != pickle.Reduce {
		return 0, nil
	}
	parts := g.kids(id)
	if parts[partAppends]|parts[partItems]|parts[partState] != 0 || g.kind(parts[partArgs]) != kindTuple {
		return 0, nil
	}
	return parts[partCallable], g.kids(parts[partArgs])
}

// classNames holds the names of recent classes, so that their rows share them.
type classNames [64]Class

// of is className.
func (c *classNames) of(g *graph) Class {
	if g.kind(g.class) != kindGlobal {
		return g.className()
	}
	ids := g.kids(g.class)
	if !g.isString(ids[1]) {
		return Class{}
	}
	const goldenRatio = 0x9e3779b97f4a7c15 // spreads the names over the high bits
	hash := (wordAt(g.data(ids[1]), 0) + uint64(g.nodes[ids[1]].size)) * goldenRatio
	known := &c[hash>>58]
	if !g.equals(ids[0], known.Module) || !g.equals(ids[1], known.Name) {
		*known = g.className()
	}
	return *known
}

// className reads the first pickle: a class, (class, args) or ((module, name), args).
func (g *graph) className() Class {
	class := g.class
	if pair := g.tuple(class); len(pair) == 2 {
		class = pair[0]
	}
	if g.kind(class) != kindGlobal && len(g.tuple(class)) != 2 {
		return Class{}
	}
	names := g.kids(class)
	for _, id := range names {
		if !g.isName(id) {
			return Class{}
		}
	}
	both, split := string(g.data(names[0]))+string(g.data(names[1])), g.nodes[names[0]].size
	return Class{both[:split], both[split:]}
}

// A Class names the class of a record. Both names are empty if it is unknown.
type Class struct{ Module, Name string }
