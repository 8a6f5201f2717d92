package zeoproto

import (
	"math/big"
	"slices"
	"strings"

	"pgjsonb-storaged/codec/pickle"
)

// A Tuple is a Python tuple, or any msgpack array.
type Tuple []any

// A List is a Python list.
type List []any

// A Set is a Python set. A client gets it as a list, since it refuses sets.
type Set []any

// A FrozenSet is a Python frozenset. A client gets it as a tuple.
type FrozenSet []any

// A Dict is a Python dict, in its order.
type Dict []Item

// An Item is one entry of a Dict.
type Item struct{ Key, Value any }

// Get returns the value for a key, which may be spelled as str or, as Python 2
// does it, as bytes. Of equal keys the last counts.
func (d Dict) Get(key string) (any, bool) {
	for _, item := range slices.Backward(d) {
		if text, ok := asText(item.Key); ok && text == key {
			return item.Value, true
		}
	}
	return nil, false
}

// A Prefix is a ZopeUndo.Prefix: a path that equals every path below it.
type Prefix string

const (
	prefixModule = "ZopeUndo.Prefix"
	prefixName   = "Prefix"
	prefixClass  = prefixModule + "." + prefixName
)

// Matches reports whether path starts with the prefix's elements. What follows
// the last space of the last element is a user name, and does not count.
func (p Prefix) Matches(path string) bool {
	if space := strings.LastIndexByte(path, ' '); space > strings.LastIndexByte(path, '/') {
		path = path[:space]
	}
	rest, ok := strings.CutPrefix(path, string(p))
	return ok && (rest == "" || rest[0] == '/')
}

// Unsupported stands for a class, or an instance of one, that is not plain data.
// One that came from a pickle is written back by PickleExtension as it was.
type Unsupported struct {
	Class string // "module.Class"

	construction *construction
}

// A construction holds a pickle's instructions for making a class or an instance.
// They are kept to be written out again, and are never carried out.
type construction struct {
	op           pickle.Op // GLOBAL, or what calls the callable: REDUCE, NEWOBJ or OBJ
	module, name string    // of a GLOBAL
	callable     any
	args         Tuple
	appended     []any
	assigned     Dict
	states       []any
}

// String is the text that a client gets in the value's place.
func (u Unsupported) String() string { return "<" + u.Class + ">" }

func asText(v any) (string, bool) {
	switch v := v.(type) {
	case string:
		return v, true
	case []byte:
		return string(v), true
	}
	return "", false
}

func asSeq(v any) ([]any, bool) {
	switch v := v.(type) {
	case Tuple:
		return v, true
	case List:
		return v, true
	case Set:
		return v, true
	case FrozenSet:
		return v, true
	}
	return nil, false
}

// hashable reports whether Python takes v as a dict key.
func hashable(v any) bool {
	switch v := v.(type) {
	case List, Dict, Set:
		return false
	case Tuple:
		return allHashable(v)
	}
	return true
}

func allHashable(values []any) bool {
	return !slices.ContainsFunc(values, func(v any) bool { return !hashable(v) })
}

// typeName returns Python's name for the type of a decoded value.
func typeName(v any) string {
	switch v := v.(type) {
	case nil:
		return "None"
	case bool:
		return "bool"
	case int64:
		return "int"
	case *big.Int:
		return "int beyond 64 bits"
	case float64:
		return "float"
	case string:
		return "str"
	case []byte:
		return "bytes"
	case Tuple:
		return "tuple"
	case List:
		return "list"
	case Set:
		return "set"
	case FrozenSet:
		return "frozenset"
	case Dict:
		return "dict"
	case Prefix:
		return prefixClass
	case Unsupported:
		return v.Class
	}
	return "object"
}
