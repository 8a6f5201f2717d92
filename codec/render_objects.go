package codec

import (
	"bytes"
	"encoding/hex"
	"math/big"

	"pgjsonb-storaged/codec/pickle"
)

func (r *renderer) classPair(global nodeID) {
	names := r.kids(global)
	r.raw("[")
	r.text(names[0])
	r.raw(",")
	r.text(names[1])
	r.raw("]")
}

// member writes prefix and the value, unless that is absent.
func (r *renderer) member(prefix string, id nodeID) {
	if id != 0 {
		r.raw(prefix)
		r.value(id)
	}
}

// A referenceParts is a persistent id, taken apart.
type referenceParts struct {
	oid, class, database nodeID
	weak                 bool
}

func (r *renderer) splitReference(id nodeID) referenceParts {
	if pair := r.tuple(id); len(pair) == 2 {
		return referenceParts{oid: pair[0], class: pair[1]}
	}
	if r.kind(id) != kindList || r.nodes[id].size != 2 {
		return referenceParts{oid: id}
	}
	switch tag, args := r.kids(id)[0], r.tuple(r.kids(id)[1]); {
	case r.equals(tag, "w") && len(args) == 1:
		return referenceParts{oid: args[0], weak: true}
	case r.equals(tag, "w") && len(args) == 2:
		return referenceParts{oid: args[0], database: args[1], weak: true}
	case r.equals(tag, "n") && len(args) == 2:
		return referenceParts{database: args[0], oid: args[1]}
	case r.equals(tag, "m") && len(args) == 3:
		return referenceParts{database: args[0], oid: args[1], class: args[2]}
	}
	return referenceParts{}
}

func (r *renderer) reference(id nodeID) {
	ref := r.splitReference(id)
	if _, ok := r.oid(ref.oid); !ok || r.isString(ref.class) {
		r.begin(`{"@pid":`, 1)
		r.value(id)
		r.end("}", 1)
		return
	}
	named := r.kind(ref.class) == kindGlobal
	if named && r.isString(r.kids(ref.class)[1]) {
		r.hint(r.dots(ref.class))
	}
	r.begin(`{"@ref":"`, 1)
	r.out = hex.AppendEncode(r.out, r.data(ref.oid))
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

// dots counts those in the name of a nested class.
func (r *renderer) dots(class nodeID) form {
	if class == r.lastClass {
		return r.lastDots
	}
	return form(bytes.Count(r.data(r.kids(class)[1]), []byte(".")))
}

// dotted writes "module.name".
func (r *renderer) dotted(class nodeID) {
	if class == r.lastClass {
		r.reserve(r.lastEnd - r.lastStart)
		r.out = append(r.out, r.out[r.lastStart:r.lastEnd]...)
		return
	}
	names, start := r.kids(class), len(r.out)
	if !r.isString(names[0]) || !r.isString(names[1]) || !r.quote(r.data(names[0])) {
		fail("a name is not text")
	}
	joint := len(r.out) - 1
	if r.out = r.out[:joint]; !r.quote(r.data(names[1])) {
		fail("a name is not text")
	}
	r.out[joint] = '.'
	r.lastDots = r.dots(class)
	r.lastClass, r.lastStart, r.lastEnd = class, start, len(r.out)
}

// A construction says how an object comes to be, before anything is added to it.
type construction struct {
	callable, args nodeID // args is absent if there are none
	isNew          bool   // made by __new__ alone, not by a call
	form           form
}

func (r *renderer) construction(id nodeID) construction {
	parts := r.kids(id)
	c := construction{callable: parts[partCallable], args: parts[partArgs], isNew: true}
	args := r.tuple(c.args)
	switch r.nodes[id].op {
	case pickle.Obj:
		c.form, c.isNew = formObj, len(args) == 0
	case pickle.Inst:
		c.form, c.isNew = formInst, len(args) == 0
	case pickle.Reduce:
		c.isNew = len(args) == 3 && r.kind(args[2]) == kindNone && r.isBuiltin(args[1], "object") &&
			(r.isGlobal(c.callable, "copy_reg", "_reconstructor") || r.isGlobal(c.callable, "copyreg", "_reconstructor"))
		if c.isNew {
			c.callable, c.args, c.form = args[0], 0, formReconstructor
		}
	}
	if r.isEmptyTuple(c.args) {
		c.args = 0
	}
	return c
}

func (r *renderer) object(id nodeID) {
	if r.standardValue(id) {
		return
	}
	c, parts := r.construction(id), r.kids(id)
	r.hint(c.form)
	if !c.isNew || r.kind(c.callable) != kindGlobal || parts[partState] == 0 {
		r.reduce(c, parts)
		return
	}
	if r.uuid(c, parts) {
		return
	}
	r.begin(`{"@cls":`, 1)
	r.classPair(c.callable)
	r.member(`,"@args":`, c.args)
	r.member(`,"@kwargs":`, parts[partKeywords])
	r.additions(parts, `,"@appends":`, `,"@items":`, `,"@s":`)
	if r.isGlobal(c.callable, "DateTime.DateTime", "DateTime") || r.isGlobal(c.callable, "DateTime", "DateTime") {
		r.zopeInstant(parts[partState])
	}
	r.end("}", 1)
}

func (r *renderer) reduce(c construction, parts []nodeID) {
	r.begin(`{"@reduce":{"callable":`, 2)
	r.value(c.callable)
	if c.args == 0 {
		r.raw(`,"args":{"@t":[]}`)
	}
	r.member(`,"args":`, c.args)
	r.member(`,"kwargs":`, parts[partKeywords])
	if c.isNew {
		r.raw(`,"newobj":true`)
	}
	r.additions(parts, `,"appends":`, `,"items":`, `,"state":`)
	r.end("}}", 2)
}

func (r *renderer) additions(parts []nodeID, appends, items, state string) {
	if parts[partAppends] != 0 {
		r.raw(appends)
		r.array(r.kids(parts[partAppends]))
	}
	if parts[partItems] != 0 {
		r.raw(items)
		r.pairs(r.kids(parts[partItems]))
	}
	r.member(state, parts[partState])
}

// standardValue writes a call that has a marker of its own, if it is one.
func (r *renderer) standardValue(id nodeID) bool {
	callable, args := r.call(id)
	if r.kind(callable) != kindGlobal || len(args) == 0 {
		return false
	}
	listed := len(args) == 1 && r.kind(args[0]) == kindList
	switch {
	case r.equals(r.kids(callable)[0], "datetime"):
		return r.temporal(r.kids(callable)[1], args)
	case listed && r.isBuiltin(callable, "set"):
		r.wrapped(`{"@set":`, r.kids(args[0]))
	case listed && r.isBuiltin(callable, "frozenset"):
		r.wrapped(`{"@fset":`, r.kids(args[0]))
	case len(args) == 1 && r.isGlobal(callable, "decimal", "Decimal") && r.isName(args[0]):
		r.raw(`{"@dec":`)
		r.text(args[0])
		r.raw("}")
	default:
		return false
	}
	return true
}

func (r *renderer) uuid(c construction, parts []nodeID) bool {
	state := parts[partState]
	if !r.isGlobal(c.callable, "uuid", "UUID") || c.args|parts[partKeywords]|parts[partAppends]|parts[partItems] != 0 ||
		r.kind(state) != kindDict || r.nodes[state].size != 2 || !r.equals(r.kids(state)[0], "int") {
		return false
	}
	var n *big.Int
	switch value := r.kids(state)[1]; r.kind(value) {
	case kindInt:
		n = big.NewInt(r.nodes[value].number)
	case kindBigInt:
		if r.nodes[value].size <= shortString {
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
