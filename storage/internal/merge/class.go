package merge

import (
	"math"
	"slices"
	"strings"
)

// A family's letters name the types of its keys and of its values.
var families = strings.Fields("OO OI OU OL OQ IO II IU IF UO UI UU UF LO LL LQ LF QO QL QQ QF fs")

// A class is one that Resolve knows.
type class struct {
	length       bool
	tree, set    bool
	keys, values byte // the family's letters
}

func classNamed(module, name string) (class, bool) {
	if module == "BTrees.Length" {
		return class{length: true}, name == "Length"
	}
	if len(name) < 2 || !slices.Contains(families, name[:2]) {
		return class{}, false
	}
	// Old records name the extension module, which has the same classes.
	if home := name[:2] + "BTree"; module != "BTrees."+home && module != "BTrees._"+home {
		return class{}, false
	}
	c := class{keys: name[0], values: name[1]}
	switch name[2:] {
	case "Bucket":
	case "Set":
		c.set = true
	case "BTree":
		c.tree = true
	case "TreeSet":
		c.tree, c.set = true, true
	default:
		return class{}, false
	}
	return c, true
}

// classOf reads a record's first pickle: a class, or a class or its names with
// the arguments for __new__.
func classOf(meta *value) (class, error) {
	if meta.isTuple(2) && (meta.items[1].kind == kindNone || meta.items[1].isTuple(0)) {
		meta = meta.items[0]
	} else if meta.kind != kindClass {
		return class{}, unsupported("the record does not start with a plain class")
	}
	var module, name string
	switch {
	case meta.kind == kindClass:
		module, name, _ = strings.Cut(string(meta.text), "\n")
	case meta.isTuple(2) && meta.items[0].isName() && meta.items[1].isName():
		module, name = string(meta.items[0].text), string(meta.items[1].text)
	}
	c, ok := classNamed(module, name)
	if !ok {
		return class{}, unsupported("class %.200q is not one of BTrees' own", module+"."+name)
	}
	return c, nil
}

// fits reports whether BTrees holds v unchanged as the type with that letter.
func fits(letter byte, v *value) bool {
	small := v.kind == kindInt && v.huge == nil
	switch letter {
	case 'I':
		return small && math.MinInt32 <= v.n && v.n <= math.MaxInt32
	case 'U':
		return small && 0 <= v.n && v.n <= math.MaxUint32
	case 'L':
		return small
	case 'Q':
		return small && v.n >= 0 || v.huge != nil && v.huge.IsUint64()
	case 'F':
		return v.kind == kindFloat && float64(float32(v.f)) == v.f
	case 'f':
		return v.kind == kindBytes && len(v.text) == 2
	case 's':
		return v.kind == kindBytes && len(v.text) == 6
	}
	return true
}
