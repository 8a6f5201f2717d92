package tojson

import (
	"bytes"
	"encoding/hex"
	"math/big"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/topickle"
	"pgjsonb-storaged/codec/pickle"
)

func (r *Renderer) classPair(global graph.NodeID) {
	names := r.Children(global)
	r.raw("[")
	r.text(names[0])
	r.raw(",")
	r.text(names[1])
	r.raw("]")
}

// member writes prefix and the value, unless that is absent.
func (r *Renderer) member(prefix string, id graph.NodeID) {
	if id != 0 {
		r.raw(prefix)
		r.value(id)
	}
}

// A referenceParts is a persistent id, taken apart.
type referenceParts struct {
	oid, class, database graph.NodeID
	weak                 bool
}

func (r *Renderer) splitReference(id graph.NodeID) referenceParts {
	if pair := r.Tuple(id); len(pair) == 2 {
		return referenceParts{oid: pair[0], class: pair[1]}
	}
	if r.Kind(id) != graph.KindList || r.Nodes[id].Size != 2 {
		return referenceParts{oid: id}
	}
	switch tag, args := r.Children(id)[0], r.Tuple(r.Children(id)[1]); {
	case r.Equals(tag, "w") && len(args) == 1:
		return referenceParts{oid: args[0], weak: true}
	case r.Equals(tag, "w") && len(args) == 2:
		return referenceParts{oid: args[0], database: args[1], weak: true}
	case r.Equals(tag, "n") && len(args) == 2:
		return referenceParts{database: args[0], oid: args[1]}
	case r.Equals(tag, "m") && len(args) == 3:
		return referenceParts{database: args[0], oid: args[1], class: args[2]}
	}
	return referenceParts{}
}

func (r *Renderer) reference(id graph.NodeID) {
	ref := r.splitReference(id)
	if _, ok := r.OID(ref.oid); !ok || r.IsString(ref.class) {
		r.begin(`{"@pid":`, 1)
		r.value(id)
		r.end("}", 1)
		return
	}
	named := r.Kind(ref.class) == graph.KindGlobal
	if named && r.IsString(r.Children(ref.class)[1]) {
		r.hint(r.dots(ref.class))
	}
	r.begin(`{"@ref":"`, 1)
	r.out = hex.AppendEncode(r.out, r.Data(ref.oid))
	r.raw(`"`)
	if ref.weak {
		r.raw(`,"@weak":true`)
	}
	r.member(`,"@db":`, ref.database)
	if named {
		r.raw(`,"@of":`)
		r.dotted(ref.class)
	} else {
		r.member(`,"@of":`, ref.class)
	}
	r.end("}", 1)
}

// dots counts the dots in the name of a class. A nested class has some, as in
// Outer.Inner.
func (r *Renderer) dots(class graph.NodeID) topickle.Form {
	if class == r.lastClass {
		return r.lastDots
	}
	return topickle.Form(bytes.Count(r.Data(r.Children(class)[1]), []byte(".")))
}

// dotted writes "module.name".
func (r *Renderer) dotted(class graph.NodeID) {
	if class == r.lastClass {
		r.reserve(r.lastEnd - r.lastStart)
		r.out = append(r.out, r.out[r.lastStart:r.lastEnd]...)
		return
	}
	names, start := r.Children(class), len(r.out)
	if !r.IsString(names[0]) || !r.IsString(names[1]) || !r.quote(r.Data(names[0])) {
		bounds.Fail("a name is not text")
	}
	joint := len(r.out) - 1
	r.out = r.out[:joint]
	if !r.quote(r.Data(names[1])) {
		bounds.Fail("a name is not text")
	}
	r.out[joint] = '.'
	r.lastDots = r.dots(class)
	r.lastClass, r.lastStart, r.lastEnd = class, start, len(r.out)
}

// A construction says how an object comes to be, before anything is added to it.
type construction struct {
	callable, args graph.NodeID // args is absent if there are none
	isNew          bool         // made by __new__ alone, not by a call
	form           topickle.Form
}

func (r *Renderer) construction(id graph.NodeID) construction {
	parts := r.Children(id)
	c := construction{callable: parts[graph.PartCallable], args: parts[graph.PartArgs], isNew: true}
	args := r.Tuple(c.args)
	switch r.Nodes[id].Op {
	case pickle.Obj:
		c.form, c.isNew = topickle.FormObj, len(args) == 0
	case pickle.Inst:
		c.form, c.isNew = topickle.FormInst, len(args) == 0
	case pickle.Reduce:
		c.isNew = len(args) == 3 && r.Kind(args[2]) == graph.KindNone && r.IsBuiltin(args[1], "object") &&
			(r.IsGlobal(c.callable, "copy_reg", "_reconstructor") || r.IsGlobal(c.callable, "copyreg", "_reconstructor"))
		if c.isNew {
			c.callable, c.args, c.form = args[0], 0, topickle.FormReconstructor
		}
	}
	if r.IsEmptyTuple(c.args) {
		c.args = 0
	}
	return c
}

func (r *Renderer) object(id graph.NodeID) {
	if r.standardValue(id) {
		return
	}
	c, parts := r.construction(id), r.Children(id)
	r.hint(c.form)
	if !c.isNew || r.Kind(c.callable) != graph.KindGlobal || parts[graph.PartState] == 0 {
		r.reduce(c, parts)
		return
	}
	if r.uuid(c, parts) {
		return
	}
	r.begin(`{"@cls":`, 1)
	r.classPair(c.callable)
	r.member(`,"@args":`, c.args)
	r.member(`,"@kwargs":`, parts[graph.PartKeywords])
	r.itemsAndState(parts, `,"@appends":`, `,"@items":`, `,"@s":`)
	if r.IsGlobal(c.callable, "DateTime.DateTime", "DateTime") || r.IsGlobal(c.callable, "DateTime", "DateTime") {
		r.zopeInstant(parts[graph.PartState])
	}
	r.end("}", 1)
}

func (r *Renderer) reduce(c construction, parts []graph.NodeID) {
	r.begin(`{"@reduce":{"callable":`, 2)
	r.value(c.callable)
	if c.args == 0 {
		r.raw(`,"args":{"@t":[]}`)
	}
	r.member(`,"args":`, c.args)
	r.member(`,"kwargs":`, parts[graph.PartKeywords])
	if c.isNew {
		r.raw(`,"newobj":true`)
	}
	r.itemsAndState(parts, `,"appends":`, `,"items":`, `,"state":`)
	r.end("}}", 2)
}

func (r *Renderer) itemsAndState(parts []graph.NodeID, appends, items, state string) {
	if parts[graph.PartAppends] != 0 {
		r.raw(appends)
		r.array(r.Children(parts[graph.PartAppends]))
	}
	if parts[graph.PartItems] != 0 {
		r.raw(items)
		r.pairs(r.Children(parts[graph.PartItems]))
	}
	r.member(state, parts[graph.PartState])
}

// standardValue writes a call that has a marker of its own, if it is one.
func (r *Renderer) standardValue(id graph.NodeID) bool {
	callable, args := r.Call(id)
	if r.Kind(callable) != graph.KindGlobal || len(args) == 0 {
		return false
	}
	listed := len(args) == 1 && r.Kind(args[0]) == graph.KindList
	switch {
	case r.Equals(r.Children(callable)[0], "datetime"):
		return r.temporal(r.Children(callable)[1], args)
	case listed && r.IsBuiltin(callable, "set"):
		r.wrapped(`{"@set":`, r.Children(args[0]))
	case listed && r.IsBuiltin(callable, "frozenset"):
		r.wrapped(`{"@fset":`, r.Children(args[0]))
	case len(args) == 1 && r.IsGlobal(callable, "decimal", "Decimal") && r.IsName(args[0]):
		r.raw(`{"@dec":`)
		r.text(args[0])
		r.raw("}")
	default:
		return false
	}
	return true
}

func (r *Renderer) uuid(c construction, parts []graph.NodeID) bool {
	state := parts[graph.PartState]
	if !r.IsGlobal(c.callable, "uuid", "UUID") || c.args|parts[graph.PartKeywords]|parts[graph.PartAppends]|parts[graph.PartItems] != 0 ||
		r.Kind(state) != graph.KindDict || r.Nodes[state].Size != 2 || !r.Equals(r.Children(state)[0], "int") {
		return false
	}
	var n *big.Int
	switch value := r.Children(state)[1]; r.Kind(value) {
	case graph.KindInt:
		n = big.NewInt(r.Nodes[value].Number)
	case graph.KindBigInt:
		if r.Nodes[value].Size <= shortString {
			n = r.bigInt(value)
		}
	}
	if n == nil || n.Sign() < 0 || n.BitLen() > 128 {
		return false
	}
	digits := hex.EncodeToString(n.FillBytes(make([]byte, 16)))
	r.raw(`{"@uuid":"` + digits[:8] + "-" + digits[8:12] + "-" + digits[12:16] + "-" + digits[16:20] + "-" + digits[20:] + `"}`)
	return true
}
