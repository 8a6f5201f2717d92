package merge

import (
	"bytes"
	"cmp"
	"math"
	"math/big"
)

// A comparer orders values as BTrees does: by Python's < and ==, with None
// first. It fails where Python would raise, or where Pythons disagree; after
// that its answers mean nothing.
type comparer struct {
	work int
	err  error
}

func (c *comparer) compare(a, b *value) int {
	switch {
	case a.kind == kindNone || b.kind == kindNone:
		return cmp.Compare(a.kind, b.kind)
	case a.kind == kindDict: // has no <, though it may be equal inside a sequence
		return c.fail("dicts have no order")
	}
	return c.order(a, b, 0)
}

func (c *comparer) order(a, b *value, depth int) int {
	c.work += 1 + min(len(a.raw), len(b.raw))/64 // long strings cost more
	if c.work > maxWork || depth > maxDepth {
		c.fail("values are too large to compare")
	}
	switch {
	case c.err != nil:
		return 0
	case a.isNumber() && b.isNumber():
		return c.numbers(a, b)
	case a.kind == kindPython2Str && b.kind == kindStr && a.isName(),
		a.kind == kindStr && b.kind == kindPython2Str && b.isName():
		return bytes.Compare(a.text, b.text)
	case a.kind != b.kind:
		return c.fail("values of different types have no order")
	}
	switch a.kind {
	case kindNone:
		return 0
	case kindBytes, kindPython2Str:
		return bytes.Compare(a.text, b.text)
	case kindStr:
		return c.texts(a.text, b.text)
	case kindTuple, kindList:
		return c.sequences(a.items, b.items, depth)
	case kindDict:
		if c.sequences(a.items, b.items, depth) != 0 {
			return c.fail("dicts have no order")
		}
		return 0
	case kindRef:
		if a != b && (*a.ref != *b.ref || a.ref.weak) {
			return c.fail("references to different objects have no order")
		}
		return 0
	}
	return c.fail("classes have no order")
}

func (c *comparer) sequences(a, b []*value, depth int) int {
	for i := range min(len(a), len(b)) {
		if order := c.order(a[i], b[i], depth+1); order != 0 || c.err != nil {
			return order
		}
	}
	return cmp.Compare(len(a), len(b))
}

func (c *comparer) numbers(a, b *value) int {
	switch {
	case math.IsNaN(a.f) || math.IsNaN(b.f):
		return c.fail("NaN has no order")
	case a.kind == kindFloat && b.kind == kindFloat:
		return cmp.Compare(a.f, b.f)
	case a.kind != kindFloat && b.kind != kindFloat && a.huge == nil && b.huge == nil:
		return cmp.Compare(a.n, b.n)
	}
	return exactly(a).Cmp(exactly(b))
}

func exactly(number *value) *big.Float {
	if number.kind == kindFloat {
		return big.NewFloat(number.f)
	}
	return new(big.Float).SetInt(number.bigInt())
}

// texts orders UTF-8 by code point. A narrow build of Python 2 orders by UTF-16
// unit, and so puts U+10000 and above before U+E000 to U+FFFF.
func (c *comparer) texts(a, b []byte) int {
	for i := range min(len(a), len(b)) {
		if a[i] == b[i] {
			continue
		}
		if low := min(a[i], b[i]); (low == 0xee || low == 0xef) && max(a[i], b[i]) >= 0xf0 {
			return c.fail("the order of two strings depends on Python's build")
		}
		return cmp.Compare(a[i], b[i])
	}
	return cmp.Compare(len(a), len(b))
}

func (c *comparer) fail(reason string) int {
	if c.err == nil {
		c.err = unsupported("%s", reason)
	}
	return 0
}
