package pickle

import (
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"
)

// The writers in this file append an opcode together with its argument. Stored
// layouts depend on their output, so it must never change. Those for small
// numbers are on hot paths: keep them short enough for the compiler to inline.

// AppendShortOrLong appends short with n in one byte if n fits, and otherwise
// long with n in four bytes. It serves pairs such as BINPUT and LONG_BINPUT,
// where n is a memo index, and SHORT_BINBYTES and BINBYTES, where n is the
// length of data that the caller appends next.
func AppendShortOrLong(dst []byte, short, long Op, n uint32) []byte {
	if n <= math.MaxUint8 {
		return append(dst, byte(short), byte(n))
	}
	return append(dst, byte(long), byte(n), byte(n>>8), byte(n>>16), byte(n>>24))
}

// IntOp returns the opcode that CPython chooses for n in protocol 1 and later:
// BININT1, BININT2 or BININT.
func IntOp(n int32) Op {
	switch {
	case uint32(n) <= math.MaxUint8:
		return BinInt1
	case uint32(n) <= math.MaxUint16:
		return BinInt2
	}
	return BinInt
}

// AppendInt32 appends n as CPython does in protocol 1 and later.
func AppendInt32(dst []byte, n int32) []byte {
	if uint32(n) > math.MaxUint16 { // or negative
		return append(dst, byte(BinInt), byte(n), byte(n>>8), byte(n>>16), byte(n>>24))
	}
	if n > math.MaxUint8 {
		return append(dst, byte(BinInt2), byte(n), byte(n>>8))
	}
	return append(dst, byte(BinInt1), byte(n))
}

// AppendInt32As appends n with an opcode of the caller's choice, which must be
// BININT1, BININT2 or BININT. Bytes of n that do not fit the opcode are dropped.
func AppendInt32As(dst []byte, op Op, n int32) []byte {
	switch op {
	case BinInt1:
		return append(dst, byte(op), byte(n))
	case BinInt2:
		return append(dst, byte(op), byte(n), byte(n>>8))
	}
	return append(dst, byte(op), byte(n), byte(n>>8), byte(n>>16), byte(n>>24))
}

// AppendLong1 appends n as LONG1, even if a shorter opcode could hold it.
func AppendLong1(dst []byte, n int64) []byte {
	size := 0 // zero has no digits
	if n != 0 {
		magnitude := uint64(n ^ n>>63)     // of a negative number, its complement
		size = bits.Len64(magnitude)/8 + 1 // with room for the sign bit
	}
	dst = binary.LittleEndian.AppendUint64(append(dst, byte(Long1), byte(size)), uint64(n))
	return dst[:len(dst)-8+size]
}

// AppendInt appends n as CPython does in protocol 2 and later.
func AppendInt(dst []byte, n int64) []byte {
	if n == int64(int32(n)) {
		return AppendInt32(dst, int32(n))
	}
	return AppendLong1(dst, n)
}

// AppendBigInt is AppendInt for an integer of any size.
func AppendBigInt(dst []byte, n *big.Int) []byte {
	if n.IsInt64() {
		return AppendInt(dst, n.Int64())
	}
	digits := AppendLong(nil, n)
	return append(AppendShortOrLong(dst, Long1, Long4, uint32(len(digits))), digits...)
}

// AppendDecimal appends n as text, for protocols 0 and 1. The opcode must be INT or LONG.
func AppendDecimal(dst []byte, op Op, n *big.Int) []byte {
	dst = n.Append(append(dst, byte(op)), 10)
	if op == Long {
		dst = append(dst, 'L')
	}
	return append(dst, '\n')
}
