package pickle

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// IsText reports whether the opcode belongs to protocol 0.
func (op Op) IsText() bool { return strings.IndexByte("(.02FILNPRSVabcdgilpst", byte(op)) >= 0 }

// AppendCounted appends an opcode whose argument has a length prefix. It
// reports false for any other opcode, and for data too long for this one.
func AppendCounted(dst []byte, op Op, data []byte) ([]byte, bool) {
	info, size := &opInfos[op], uint64(len(data))
	switch {
	case info.arg != counted || info.size < 8 && size>>(8*info.size) != 0:
		return dst, false
	case info.size == 1:
		dst = append(dst, byte(op), byte(size))
	case info.size == 4:
		dst = binary.LittleEndian.AppendUint32(append(dst, byte(op)), uint32(size))
	default:
		dst = binary.LittleEndian.AppendUint64(append(dst, byte(op)), size)
	}
	return append(dst, data...), true
}

// The number of styles in which versions of Python spell an argument.
const (
	FloatStyles   = 3 // repr; repr without ".0"; 17 digits
	UnicodeStyles = 2 // Python 3.8 and later; earlier ones, which escape less
)

// AppendFloat appends the argument of FLOAT.
func AppendFloat(dst []byte, f float64, style int) []byte {
	switch size := math.Abs(f); {
	case math.IsNaN(f):
		return append(dst, "nan"...)
	case math.IsInf(f, 1):
		return append(dst, "inf"...)
	case math.IsInf(f, -1):
		return append(dst, "-inf"...)
	case style == 2:
		return strconv.AppendFloat(dst, f, 'g', 17, 64)
	case size >= 1e16 || size < 1e-4 && size != 0:
		return strconv.AppendFloat(dst, f, 'e', -1, 64)
	}
	dst = strconv.AppendFloat(dst, f, 'f', -1, 64)
	if style == 0 && f == math.Trunc(f) {
		dst = append(dst, ".0"...)
	}
	return dst
}

// AppendString appends the argument of STRING: Python 2's repr of a str.
func AppendString(dst, data []byte) []byte {
	quote := byte('\'')
	if bytes.IndexByte(data, '\'') >= 0 && bytes.IndexByte(data, '"') < 0 {
		quote = '"'
	}
	dst = append(dst, quote)
	for _, c := range data {
		switch named := strings.IndexByte("\t\n\r", c); {
		case c == quote || c == '\\':
			dst = append(dst, '\\', c)
		case named >= 0:
			dst = append(dst, '\\', "tnr"[named])
		case c < ' ' || c >= 0x7f:
			const digits = "0123456789abcdef"
			dst = append(dst, '\\', 'x', digits[c>>4], digits[c&15])
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, quote)
}

// AppendUnicode appends the argument of UNICODE. It is the reverse of ParseUnicode.
func AppendUnicode(dst, text []byte, style int) []byte {
	for len(text) > 0 {
		r, size := DecodeRune(text)
		text = text[size:]
		switch {
		case r > 0xffff:
			dst = fmt.Appendf(dst, `\U%08x`, r)
		case r > 0xff || r == '\\' || r == '\n' || style == 0 && (r == 0 || r == '\r' || r == 0x1a):
			dst = fmt.Appendf(dst, `\u%04x`, r)
		default:
			dst = append(dst, byte(r))
		}
	}
	return dst
}
