package pickle

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
)

func malformed(op Op) error { return fmt.Errorf("%w of %s", ErrArgument, op) }

// Uint reads a little-endian argument of up to 8 bytes: that of PROTO, FRAME
// and the EXT opcodes.
func Uint(arg []byte) uint64 {
	switch len(arg) {
	case 1:
		return uint64(arg[0])
	case 4:
		return uint64(binary.LittleEndian.Uint32(arg))
	}
	var n uint64
	for i, b := range arg {
		n |= uint64(b) << (8 * i)
	}
	return n
}

// MemoIndex reads the argument of a PUT or GET opcode, text or binary. The
// index may be anything up to 2^32-1: do not size a slice by it.
func MemoIndex(op Op, arg []byte) (uint32, error) {
	if op != Put && op != Get {
		return uint32(Uint(arg)), nil
	}
	n, err := strconv.ParseUint(string(arg), 10, 32)
	if err != nil {
		return 0, malformed(op)
	}
	return uint32(n), nil
}

// Bool reports whether the opcode is a boolean, and which. Protocols 0 and 1
// spell them as INT 01 and INT 00, so ask this before ParseInt.
func Bool(op Op, arg []byte) (value, ok bool) {
	if op == Int && len(arg) == 2 && arg[0] == '0' && (arg[1] == '0' || arg[1] == '1') {
		return arg[1] == '1', true
	}
	return op == NewTrue, op == NewTrue || op == NewFalse
}

// ParseInt reads the argument of INT, LONG, BININT, BININT1, BININT2, LONG1 or
// LONG4. The value is in huge if it does not fit an int64; else huge is nil.
func ParseInt(op Op, arg []byte) (n int64, huge *big.Int, err error) {
	switch op {
	case BinInt1, BinInt2:
		return int64(Uint(arg)), nil, nil
	case BinInt:
		return int64(int32(Uint(arg))), nil, nil
	case Long1, Long4:
		if len(arg) <= 8 {
			shift := 64 - 8*len(arg)
			return int64(Uint(arg)) << shift >> shift, nil, nil
		}
		huge = twosComplement(arg)
	case Long:
		huge = decimal(bytes.TrimSuffix(arg, []byte("L")))
	case Int:
		huge = decimal(arg)
	}
	if huge == nil {
		return 0, nil, malformed(op)
	}
	if huge.IsInt64() {
		return huge.Int64(), nil, nil
	}
	return 0, huge, nil
}

func twosComplement(littleEndian []byte) *big.Int {
	digits := slices.Clone(littleEndian)
	slices.Reverse(digits)
	n := new(big.Int).SetBytes(digits)
	if digits[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(digits))))
	}
	return n
}

func decimal(text []byte) *big.Int {
	if len(text) > MaxIntDigits {
		return nil
	}
	n, _ := new(big.Int).SetString(string(text), 10)
	return n
}

// ParseFloat reads the argument of FLOAT or BINFLOAT.
func ParseFloat(op Op, arg []byte) (float64, error) {
	if op == BinFloat && len(arg) == 8 {
		return math.Float64frombits(binary.BigEndian.Uint64(arg)), nil
	}
	f, err := strconv.ParseFloat(string(arg), 64)
	if op != Float || err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0, malformed(op)
	}
	if math.IsNaN(f) {
		return math.Float64frombits(0x7ff8 << 48), nil // Python's, which is not Go's
	}
	return f, nil
}

// AppendLong appends n as the argument of LONG1 or LONG4, without the length:
// the shortest little-endian two's complement, and nothing for zero.
func AppendLong(dst []byte, n *big.Int) []byte {
	if n.Sign() == 0 {
		return dst
	}
	magnitude, flip := n, byte(0)
	if n.Sign() < 0 {
		magnitude, flip = new(big.Int).Not(n), 0xff
	}
	digits := magnitude.FillBytes(make([]byte, magnitude.BitLen()/8+1))
	for _, b := range slices.Backward(digits) {
		dst = append(dst, b^flip)
	}
	return dst
}
