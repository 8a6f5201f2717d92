package zeoproto

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"

	"pgjsonb-storaged/internal/zodb"
)

// Args reads a call's arguments in order. Each method consumes one. The first
// that does not fit is kept for Err, which must be checked before any is used.
type Args struct {
	values []any
	taken  int
	err    error
}

// NewArgs returns a reader of a message's arguments, or of any other sequence.
func NewArgs(values []any) *Args { return &Args{values: values} }

// Err returns the first failure. It wraps ErrBadArgument.
func (a *Args) Err() error { return a.err }

// Any returns the argument as it is, or nil if it is absent.
func (a *Args) Any() any {
	a.taken++
	if a.absent() {
		return nil
	}
	return a.values[a.taken-1]
}

// OID reads eight bytes.
func (a *Args) OID() zodb.OID { return zodb.OID(a.id(a.Any(), "an oid of 8 bytes")) }

// TID reads eight bytes. None or no argument gives zero.
func (a *Args) TID() zodb.TID {
	v := a.Any()
	if v == nil {
		return 0
	}
	return zodb.TID(a.id(v, "a tid of 8 bytes"))
}

// Bytes reads bytes or a str. The result is nil for None alone.
func (a *Args) Bytes() []byte {
	v := a.Any()
	b, ok := asBytes(v)
	if !ok && (v != nil || a.absent()) {
		a.fail(v, "bytes")
	}
	return b
}

// Text reads a str or bytes. None or no argument gives "".
func (a *Args) Text() string {
	v := a.Any()
	text, ok := asText(v)
	if !ok && v != nil {
		a.fail(v, "a str")
	}
	return text
}

// Int reads an int. None or no argument gives def.
func (a *Args) Int(def int64) int64 { return a.integer(a.Any(), def) }

// maxCount is more than any list holds, and so small that the sum or the
// difference of two counts cannot overflow.
const maxCount = 1 << 61

// Count reads a limit or a position in a list. For "no limit", Python programs pass
// sys.maxsize, a still larger int, or infinity: all are cut to ±2⁶¹. A fraction is
// rounded away from zero. None or no argument gives def.
func (a *Args) Count(def int64) int64 {
	switch v := a.Any().(type) {
	case *big.Int:
		return int64(v.Sign()) * maxCount
	case float64:
		if math.IsNaN(v) {
			a.fail(v, "a number that is not NaN")
			return def
		}
		size := min(math.Ceil(math.Abs(v)), maxCount)
		return int64(math.Copysign(size, v))
	default:
		return min(max(a.integer(v, def), -maxCount), maxCount)
	}
}

func (a *Args) integer(value any, def int64) int64 {
	switch v := value.(type) {
	case nil:
	case int64:
		return v
	case bool:
		if v {
			return 1
		}
		return 0
	default:
		a.fail(v, "an int")
	}
	return def
}

// Float reads a float or an int.
func (a *Args) Float() float64 {
	switch v := a.Any().(type) {
	case float64:
		return v
	case int64:
		return float64(v)
	default:
		a.fail(v, "a number")
		return 0
	}
}

// Bool reads a bool or an int. None or no argument gives def.
func (a *Args) Bool(def bool) bool {
	v := a.Any()
	if b, ok := asBool(v); ok {
		return b
	}
	if v != nil {
		a.fail(v, "a bool")
	}
	return def
}

// Seq reads a tuple, a list or a set.
func (a *Args) Seq() []any {
	v := a.Any()
	values, ok := asSeq(v)
	if !ok {
		a.fail(v, "a tuple or list")
	}
	return values
}

// Dict reads a dict. None or no argument gives nil.
func (a *Args) Dict() Dict {
	v := a.Any()
	d, ok := v.(Dict)
	if !ok && v != nil {
		a.fail(v, "a dict")
	}
	return d
}

func (a *Args) absent() bool { return a.taken > len(a.values) }

func (a *Args) id(v any, want string) uint64 {
	b, _ := asBytes(v)
	if len(b) != 8 {
		a.fail(v, want)
		return 0
	}
	return binary.BigEndian.Uint64(b)
}

func (a *Args) fail(v any, want string) {
	if a.err != nil {
		return
	}
	got := typeName(v)
	if a.absent() {
		got = "nothing"
	} else if b, ok := v.([]byte); ok {
		got = fmt.Sprintf("%d bytes", len(b))
	}
	a.err = fmt.Errorf("%w %d: expected %s, got %s", ErrBadArgument, a.taken, want, got)
}

func asBytes(v any) ([]byte, bool) {
	switch v := v.(type) {
	case []byte:
		if v == nil {
			v = []byte{}
		}
		return v, true
	case string:
		return append([]byte{}, v...), true
	}
	return nil, false
}

func asBool(v any) (value, ok bool) {
	switch v := v.(type) {
	case bool:
		return v, true
	case int64:
		return v != 0, true
	}
	return false, false
}
