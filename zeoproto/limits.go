package zeoproto

import (
	"errors"
	"fmt"
)

const (
	// maxDepth is far above the nesting of any real message, and below Python's recursion limit.
	maxDepth = 100

	// An input may hold freeValues values, and one more for every
	// bytesPerValue of its size. An oid takes ten bytes, so a list of oids always fits.
	freeValues    = 1 << 16
	bytesPerValue = 8

	// The memo repeats a string at no cost to the sender. All repeats together
	// may add freeBytes to the input's own size.
	freeBytes = 1 << 20
)

var (
	errTooDeep = fmt.Errorf("values nest deeper than %d levels, or contain themselves", maxDepth)
	errTooMany = errors.New("too many values for the input's size")
	errKey     = errors.New("a dict key or set member is not hashable")
	errNotUTF8 = errors.New("a str is not UTF-8")
)

// A budget is what is left of the values and string bytes that an input may
// decode to.
type budget struct{ values, bytes int }

func budgetFor(input []byte) budget {
	return budget{values: freeValues + len(input)/bytesPerValue, bytes: freeBytes + len(input)}
}

func (b *budget) spend(values, bytes int) error {
	if values > b.values || bytes > b.bytes {
		return errTooMany
	}
	b.values -= values
	b.bytes -= bytes
	return nil
}
