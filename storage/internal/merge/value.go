package merge

import (
	"math/big"
	"slices"
	"unicode/utf8"
)

type kind uint8

const (
	kindNone kind = iota
	kindBool
	kindInt
	kindFloat
	kindStr
	kindBytes
	kindPython2Str
	kindTuple
	kindList
	kindDict
	kindClass
	kindRef
)

// A value is a Python object. Its address is its identity.
type value struct {
	kind  kind
	raw   []byte   // the opcode that makes a value without items, argument included
	text  []byte   // of a string; "module\nname" of a class
	n     int64    // a bool, or an int
	huge  *big.Int // in place of n, beyond int64
	f     float64
	items []*value // a dict has keys and values in turn, a reference its persistent id
	ref   *target
}

func tuple(items ...*value) *value { return &value{kind: kindTuple, items: items} }

func (v *value) isTuple(size int) bool { return v.kind == kindTuple && len(v.items) == size }

func (v *value) isNumber() bool {
	return v.kind == kindBool || v.kind == kindInt || v.kind == kindFloat
}

// isName reports whether v is a str that means the same in every Python.
func (v *value) isName() bool {
	return (v.kind == kindStr || v.kind == kindPython2Str) && isASCII(v.text)
}

func (v *value) bigInt() *big.Int {
	if v.huge != nil {
		return v.huge
	}
	return big.NewInt(v.n)
}

func isASCII(text []byte) bool {
	return !slices.ContainsFunc(text, func(c byte) bool { return c >= utf8.RuneSelf })
}
