package zeoproto

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
)

// The msgpack type bytes. A "fix" type holds a small length or value itself, and
// the wider variants of a type follow its narrowest.
const (
	mpFixMap   = 0x80
	mpFixArray = 0x90
	mpFixStr   = 0xa0
	mpNil      = 0xc0
	mpFalse    = 0xc2
	mpTrue     = 0xc3
	mpBin8     = 0xc4
	mpBin16    = 0xc5
	mpBin32    = 0xc6
	mpExt8     = 0xc7
	mpExt32    = 0xc9
	mpFloat32  = 0xca
	mpFloat64  = 0xcb
	mpUint8    = 0xcc
	mpUint64   = 0xcf
	mpInt8     = 0xd0
	mpInt64    = 0xd3
	mpFixExt1  = 0xd4
	mpFixExt16 = 0xd8
	mpStr8     = 0xd9
	mpStr16    = 0xda
	mpStr32    = 0xdb
	mpArray16  = 0xdc
	mpArray32  = 0xdd
	mpMap16    = 0xde
	mpMap32    = 0xdf
	mpFixNeg   = 0xe0
)

// An unpacker reads msgpack. After its first error it returns zero values.
type unpacker struct {
	rest   []byte
	budget budget
	err    error
}

func unpackMsgpack(data []byte) (any, error) {
	u := unpacker{rest: data, budget: budgetFor(data)}
	v := u.value(0)
	if len(u.rest) > 0 {
		u.fail(errors.New("bytes follow the value"))
	}
	return v, u.err
}

func (u *unpacker) value(depth int) any {
	if depth > maxDepth {
		u.fail(errTooDeep)
	}
	code := byte(u.uint(1))
	switch {
	case code < mpFixMap || code >= mpFixNeg:
		return int64(int8(code))
	case code < mpFixArray:
		return u.dict(uint64(code-mpFixMap), depth)
	case code < mpFixStr:
		return u.array(uint64(code-mpFixArray), depth)
	case code < mpNil:
		return u.str(uint64(code - mpFixStr))
	case code == mpNil:
		return nil
	case code == mpFalse || code == mpTrue:
		return code == mpTrue
	case mpBin8 <= code && code <= mpBin32:
		return u.take(u.uint(1 << (code - mpBin8)))
	case mpStr8 <= code && code <= mpStr32:
		return u.str(u.uint(1 << (code - mpStr8)))
	case code == mpArray16 || code == mpArray32:
		return u.array(u.uint(2<<(code-mpArray16)), depth)
	case code == mpMap16 || code == mpMap32:
		return u.dict(u.uint(2<<(code-mpMap16)), depth)
	case mpFloat32 <= code && code <= mpInt64:
		return u.number(code)
	case mpExt8 <= code && code <= mpExt32:
		return u.ext(u.uint(1 << (code - mpExt8)))
	case mpFixExt1 <= code && code <= mpFixExt16:
		return u.ext(1 << (code - mpFixExt1))
	}
	u.fail(fmt.Errorf("byte %#x starts no msgpack value", code))
	return nil
}

func (u *unpacker) number(code byte) any {
	switch {
	case code == mpFloat32:
		return float64(math.Float32frombits(uint32(u.uint(4))))
	case code == mpFloat64:
		return math.Float64frombits(u.uint(8))
	case code <= mpUint64:
		n := u.uint(1 << (code - mpUint8))
		if n > math.MaxInt64 {
			return new(big.Int).SetUint64(n)
		}
		return int64(n)
	}
	size := uint64(1) << (code - mpInt8)
	unused := 64 - 8*size
	return int64(u.uint(size)<<unused) >> unused
}

func (u *unpacker) str(size uint64) string {
	s := string(u.take(size))
	if !validStr(s) {
		u.fail(errNotUTF8)
	}
	return s
}

func (u *unpacker) ext(size uint64) Unsupported {
	u.take(1 + size)
	return Unsupported{Class: "msgpack.ExtType"}
}

func (u *unpacker) array(count uint64, depth int) Tuple {
	if !u.reserve(count) {
		return nil
	}
	t := make(Tuple, count)
	for i := range t {
		t[i] = u.value(depth + 1)
	}
	return t
}

func (u *unpacker) dict(count uint64, depth int) Dict {
	if !u.reserve(2 * count) {
		return nil
	}
	d := make(Dict, count)
	for i := range d {
		d[i] = Item{u.value(depth + 1), u.value(depth + 1)}
		if !hashable(d[i].Key) {
			u.fail(errKey)
		}
	}
	return d
}

// reserve reports whether a declared number of values may be allocated.
func (u *unpacker) reserve(count uint64) bool {
	if count > uint64(len(u.rest)) {
		u.fail(io.ErrUnexpectedEOF)
	} else if err := u.budget.spend(int(count), 0); err != nil {
		u.fail(err)
	}
	return u.err == nil
}

func (u *unpacker) uint(size uint64) (n uint64) {
	for _, c := range u.take(size) {
		n = n<<8 | uint64(c)
	}
	return n
}

func (u *unpacker) take(size uint64) []byte {
	if size > uint64(len(u.rest)) {
		u.fail(io.ErrUnexpectedEOF)
		return nil
	}
	b := u.rest[:size:size]
	u.rest = u.rest[size:]
	return b
}

func (u *unpacker) fail(err error) {
	if u.err == nil {
		u.err = err
	}
	u.rest = nil
}
