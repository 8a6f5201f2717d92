package zeoproto

import (
	"encoding/binary"
	"math"
	"math/big"
	"reflect"
	"strconv"

	"pgjsonb-storaged/internal/zodb"
)

// A packer writes msgpack. What the stock client's msgpack cannot take goes as
// text: an int beyond 64 bits, and a dict key that is neither str nor bytes.
// A lone surrogate becomes U+FFFD.
type packer struct{ err error }

func appendMsgpack(buf []byte, v any) ([]byte, error) {
	var p packer
	buf = p.value(buf, v)
	return buf, p.err
}

func (p *packer) value(buf []byte, v any) []byte {
	switch v := v.(type) {
	case nil:
		return append(buf, mpNil)
	case bool:
		if v {
			return append(buf, mpTrue)
		}
		return append(buf, mpFalse)
	case int:
		return packInt(buf, int64(v))
	case int64:
		return packInt(buf, v)
	case uint64:
		return packUint(buf, v)
	case *big.Int:
		return packBigInt(buf, v)
	case float64:
		return binary.BigEndian.AppendUint64(append(buf, mpFloat64), math.Float64bits(v))
	case string:
		return packStr(buf, v)
	case Prefix:
		return packStr(buf, string(v))
	case Unsupported:
		return packStr(buf, v.String())
	case []byte:
		if len(v) <= math.MaxUint8 {
			return append(append(buf, mpBin8, byte(len(v))), v...)
		}
		return append(packWideLength(buf, mpBin16, len(v)), v...)
	case zodb.OID:
		return packID(buf, uint64(v))
	case zodb.TID:
		return packID(buf, uint64(v))
	case Tuple:
		return p.array(buf, v)
	case List:
		return p.array(buf, v)
	case Set:
		return p.array(buf, v)
	case FrozenSet:
		return p.array(buf, v)
	case []any:
		return p.array(buf, v)
	case []zodb.OID:
		buf = packCount(buf, mpFixArray, mpArray16, len(v))
		for _, oid := range v {
			buf = packID(buf, uint64(oid))
		}
		return buf
	case []string:
		buf = packCount(buf, mpFixArray, mpArray16, len(v))
		for _, s := range v {
			buf = packStr(buf, s)
		}
		return buf
	case Dict:
		buf = packCount(buf, mpFixMap, mpMap16, len(v))
		for _, item := range v {
			buf = p.value(p.key(buf, item.Key), item.Value)
		}
		return buf
	}
	p.err = errNoEncoding(reflect.TypeOf(v))
	return buf
}

func (p *packer) array(buf []byte, values []any) []byte {
	buf = packCount(buf, mpFixArray, mpArray16, len(values))
	for _, v := range values {
		buf = p.value(buf, v)
	}
	return buf
}

func (p *packer) key(buf []byte, key any) []byte {
	switch key.(type) {
	case string, []byte, zodb.OID, zodb.TID:
		return p.value(buf, key)
	}
	return packStr(buf, string(appendKeyText(nil, key)))
}

// appendKeyText spells a hashable value much as Python's repr does.
func appendKeyText(buf []byte, key any) []byte {
	switch key := key.(type) {
	case bool:
		if key {
			return append(buf, "True"...)
		}
		return append(buf, "False"...)
	case int:
		return strconv.AppendInt(buf, int64(key), 10)
	case int64:
		return strconv.AppendInt(buf, key, 10)
	case *big.Int:
		return appendBigText(buf, key)
	case float64:
		return strconv.AppendFloat(buf, key, 'g', -1, 64)
	case string:
		return strconv.AppendQuote(buf, key)
	case []byte:
		return strconv.AppendQuote(append(buf, 'b'), string(key))
	}
	values, ok := asSeq(key)
	if !ok {
		return append(buf, typeName(key)...)
	}
	buf = append(buf, '(')
	for i, v := range values {
		if i > 0 {
			buf = append(buf, ", "...)
		}
		buf = appendKeyText(buf, v)
	}
	return append(buf, ')')
}

// appendBigText works on a copy: big.Int's formatting would make every value
// given to the encoder escape to the heap.
func appendBigText(buf []byte, n *big.Int) []byte {
	if n.Sign() < 0 {
		buf = append(buf, '-')
	}
	return new(big.Int).SetBytes(n.Bytes()).Append(buf, 10)
}

func packBigInt(buf []byte, n *big.Int) []byte {
	switch {
	case n.IsInt64():
		return packInt(buf, n.Int64())
	case n.IsUint64():
		return packUint(buf, n.Uint64())
	}
	return packStr(buf, string(appendBigText(nil, n)))
}

func packInt(buf []byte, n int64) []byte {
	switch {
	case n >= 0:
		return packUint(buf, uint64(n))
	case n >= -32:
		return append(buf, byte(n))
	}
	return binary.BigEndian.AppendUint64(append(buf, mpInt64), uint64(n))
}

func packUint(buf []byte, n uint64) []byte {
	switch {
	case n < mpFixMap:
		return append(buf, byte(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(buf, mpUint64-1), uint32(n))
	}
	return binary.BigEndian.AppendUint64(append(buf, mpUint64), n)
}

func packID(buf []byte, id uint64) []byte {
	return binary.BigEndian.AppendUint64(append(buf, mpBin8, 8), id)
}

func packStr(buf []byte, s string) []byte {
	s = repairUTF8(s)
	if len(s) < mpNil-mpFixStr {
		return append(append(buf, mpFixStr|byte(len(s))), s...)
	}
	return append(packWideLength(buf, mpStr16, len(s)), s...)
}

func packCount(buf []byte, fix, code16 byte, n int) []byte {
	if n < 16 {
		return append(buf, fix|byte(n))
	}
	return packWideLength(buf, code16, n)
}

func packWideLength(buf []byte, code16 byte, n int) []byte {
	if n <= math.MaxUint16 {
		return binary.BigEndian.AppendUint16(append(buf, code16), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(buf, code16+1), uint32(n))
}
