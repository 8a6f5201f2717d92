package zeoproto

import (
	"math/big"
	"slices"
	"strings"

	"pgjsonb-storaged/codec/pickle"
)

// A finisher turns drafts into values. A value that the pickle shared is copied to each
// place that uses it, so the result is a tree. Every copy counts against the budget.
type finisher struct {
	budget  budget
	inPlace bool // no draft is visited twice, so its items can be reused
	err     error
}

// A position says where in the result a value lies.
type position struct {
	depth  int
	inDict bool
}

func (f *finisher) value(v any, at position) any {
	switch v := v.(type) {
	case string:
		f.fail(f.budget.spend(0, len(v)/2)) // a str can be twice as long in UTF-8 as in protocol 0
	case []byte:
		f.fail(f.budget.spend(0, len(v)))
	case *big.Int:
		f.fail(f.budget.spend(0, v.BitLen()/8))
	case python2Str:
		f.fail(f.budget.spend(0, len(v)))
		if f.err == nil && at.inDict && isASCII(v) {
			return string(v)
		}
		return []byte(v)
	case *draft:
		at.depth++
		if at.depth > maxDepth {
			f.fail(errTooDeep)
		}
		return f.draft(v, at)
	}
	return v
}

func (f *finisher) draft(d *draft, at position) any {
	if d.op == pickle.Dict {
		return f.dict(d.items, at)
	}
	items := f.values(d.items, at)
	if f.err != nil {
		return nil
	}
	switch d.op {
	case pickle.Tuple:
		return Tuple(items)
	case pickle.List:
		return List(items)
	case pickle.EmptySet:
		return Set(f.members(items))
	case pickle.FrozenSet:
		return FrozenSet(f.members(items))
	case pickle.Global:
		return f.global(items[0], items[1])
	}
	callable, isObject := items[0].(Unsupported)
	args, isTuple := items[1].(Tuple)
	if !isObject || !isTuple {
		f.fail(errOperand)
		return nil
	}
	r := &construction{op: d.op, callable: callable, args: args}
	if d.added != nil {
		r.appended = f.values(d.added.appended, at)
		r.assigned = f.dict(d.added.assigned, at)
		r.states = f.values(d.added.states, at)
	}
	return f.instance(callable, r)
}

func (f *finisher) values(items []any, at position) []any {
	f.fail(f.budget.spend(len(items), 0))
	if f.err != nil {
		return nil
	}
	if !f.inPlace || items == nil {
		items = append([]any{}, items...)
	}
	for i := 0; i < len(items) && f.err == nil; i++ {
		items[i] = f.value(items[i], at)
	}
	return items
}

func (f *finisher) dict(items []any, at position) Dict {
	at.inDict = true
	items = f.values(items, at)
	if f.err != nil {
		return nil
	}
	d := make(Dict, len(items)/2)
	for i := range d {
		d[i] = Item{items[2*i], items[2*i+1]}
		if !hashable(d[i].Key) {
			f.fail(errKey)
		}
	}
	return d
}

func (f *finisher) members(items []any) []any {
	if !allHashable(items) {
		f.fail(errKey)
	}
	return items
}

func (f *finisher) global(moduleValue, nameValue any) Unsupported {
	module, _ := moduleValue.(string)
	name, _ := nameValue.(string)
	if module == "" || name == "" || strings.Contains(module+name, "\n") {
		f.fail(errOperand)
	}
	switch module { // Python 3 renames these only in protocols below 3
	case "__builtin__", "exceptions":
		module = "builtins"
	case "copy_reg":
		module = "copyreg"
	}
	return Unsupported{Class: module + "." + name, construction: &construction{op: pickle.Global, module: module, name: name}}
}

// instance returns the value of a call. Pickle writes some plain data as a call, such as
// set([1]): that becomes the data. Any other call becomes an Unsupported.
func (f *finisher) instance(callable Unsupported, r *construction) any {
	class := callable.Class
	if class == "copyreg._reconstructor" && len(r.args) > 0 {
		if made, ok := r.args[0].(Unsupported); ok {
			class = made.Class
		}
	}
	if class == prefixClass && len(r.states) == 1 {
		if prefix, ok := prefixFromState(r.states[0]); ok {
			return prefix
		}
	}
	if r.op == pickle.Reduce && callable.construction.op == pickle.Global && len(r.appended)+len(r.states) == 0 {
		if v, ok := f.plainData(callable.Class, r); ok {
			return v
		}
	}
	return Unsupported{Class: class, construction: r}
}

func (f *finisher) plainData(callable string, r *construction) (any, bool) {
	var arg any = Tuple{}
	if len(r.args) > 0 {
		arg = r.args[0]
	}
	members, isSeq := asSeq(arg)
	switch {
	case callable == "builtins.dict" && len(r.args) <= 1:
		d, ok := dictFrom(arg)
		return append(d, r.assigned...), ok
	case len(r.assigned) > 0:
	case callable == "builtins.set" && len(r.args) <= 1 && isSeq:
		return Set(f.members(members)), true
	case callable == "builtins.frozenset" && len(r.args) <= 1 && isSeq:
		return FrozenSet(f.members(members)), true
	case callable == "builtins.bytes" && len(r.args) == 0:
		return []byte{}, true
	case callable == "_codecs.encode" && len(r.args) == 2: // bytes, below protocol 3
		text, isText := arg.(string)
		if encoding, _ := asText(r.args[1]); isText && encoding == "latin1" {
			return latin1(text)
		}
	}
	return nil, false
}

func dictFrom(arg any) (Dict, bool) {
	if d, ok := arg.(Dict); ok {
		return slices.Clip(d), true
	}
	pairs, ok := asSeq(arg)
	d := make(Dict, len(pairs))
	for i, v := range pairs {
		pair, _ := asSeq(v)
		if len(pair) != 2 || !hashable(pair[0]) {
			return nil, false
		}
		d[i] = Item{pair[0], pair[1]}
	}
	return d, ok
}

func latin1(text string) ([]byte, bool) {
	b := make([]byte, 0, len(text))
	for _, r := range text {
		if r > 0xff {
			return nil, false
		}
		b = append(b, byte(r))
	}
	return b, true
}

func prefixFromState(state any) (Prefix, bool) {
	attributes, _ := state.(Dict)
	path, _ := attributes.Get("path")
	elements, _ := asSeq(path)
	texts := make([]string, len(elements))
	for i, element := range elements {
		text, ok := asText(element)
		if !ok {
			return "", false
		}
		texts[i] = text
	}
	return Prefix(strings.Join(texts, "/")), len(texts) > 0
}

func (f *finisher) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}
