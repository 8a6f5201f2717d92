// Package merge resolves write conflicts on BTrees.Length and on BTrees
// buckets, sets and single-bucket trees.
//
// A merge has the result, and a refusal the cause, that BTrees' C code would
// give under ZODB.ConflictResolution. Whatever depends on an application's
// classes or on the version of Python, or makes Python raise anything but a
// conflict, is left to the client.
//
// A conflict has three records: "old" is the revision that both transactions started
// from, "committed" is what the first one stored, and "mine" is what the second wants to store.
package merge

import (
	"errors"
	"fmt"
	"math/big"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/codec/pickle"
)

var (
	// ErrUnsupported marks a conflict that only Python can judge.
	ErrUnsupported = errors.New("conflict needs Python to resolve")
	// ErrRefused marks a conflict that BTrees' own code would not resolve.
	ErrRefused = errors.New("changes cannot be merged")
)

// Past any of these limits, a conflict is left to the client.
const (
	maxRecordSize = 16 << 20 // bytes, after decompression
	maxOpcodes    = 1 << 19  // in one record
	maxDepth      = 100      // of a key or value
	maxRefSize    = 2 << 10  // bytes that spell one reference
	maxWork       = 1 << 23  // comparisons: shared values can make them exponential
)

func unsupported(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnsupported, fmt.Sprintf(format, args...))
}

func refused(reason string) error { return fmt.Errorf("%w: %s", ErrRefused, reason) }

// Handles reports whether Resolve can merge any record of the class. It is
// false for subclasses, which may have resolvers of their own.
func Handles(classMod, className string) bool {
	_, ok := classNamed(classMod, className)
	return ok
}

// Resolve merges the changes that two records made to old, and returns a new
// record. It is compressed if mine is. Every error wraps either ErrUnsupported
// or ErrRefused.
func Resolve(old, committed, mine []byte) ([]byte, error) {
	r := newReader()
	m, err := r.record(mine) // first, as in ZODB: its spelling of a shared value wins
	if err != nil {
		return nil, err
	}
	o, err := r.record(old)
	if err != nil {
		return nil, err
	}
	c, err := r.record(committed)
	if err != nil {
		return nil, err
	}
	if o.class != m.class || c.class != m.class {
		return nil, unsupported("the object changed its class")
	}
	var state *value
	if m.class.length {
		state, err = mergeLengths(o.state, c.state, m.state)
	} else {
		state, err = m.class.mergeStates(o.state, c.state, m.state)
	}
	if err != nil {
		return nil, err
	}
	merged, err := writeRecord(m.meta, state)
	if err != nil || !codec.IsCompressed(mine) {
		return merged, err
	}
	return codec.Compress(merged), nil
}

func mergeLengths(old, committed, mine *value) (*value, error) {
	if old.kind != kindInt || committed.kind != kindInt || mine.kind != kindInt {
		return nil, unsupported("a length is not an int")
	}
	sum := new(big.Int).Add(committed.bigInt(), mine.bigInt())
	return &value{kind: kindInt, raw: pickle.AppendBigInt(nil, sum.Sub(sum, old.bigInt()))}, nil
}
