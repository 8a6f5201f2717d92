package codec

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

// plainPrefix counts the bytes before the first that JSON escapes, eight at a time.
func plainPrefix(text []byte) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	i := 0
	for ; i+8 <= len(text); i += 8 {
		word := binary.LittleEndian.Uint64(text[i:])
		quotes, slashes := word^(ones*'"'), word^(ones*'\\')
		if found := ((word - ones*' ') | (quotes - ones) | (slashes - ones)) &^ word & highs; found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(text) && text[i] >= ' ' && text[i] != '"' && text[i] != '\\' {
		i++
	}
	return i
}

const hexDigits = "0123456789abcdef"

var (
	escapes   = [256]byte{'"': '"', '\\': '\\', '\b': 'b', '\f': 'f', '\n': 'n', '\r': 'r', '\t': 't'}
	unescapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}
)

// quote writes a JSON string. It reports false, perhaps having written a part,
// for text that JSONB refuses.
func (r *renderer) quote(text []byte) bool {
	r.reserve(len(text))
	if !utf8.Valid(text) {
		return false
	}
	out := append(slices.Grow(r.out, len(text)+2), '"')
	for {
		n := plainPrefix(text)
		out = append(out, text[:n]...)
		if n == len(text) {
			r.out = append(out, '"')
			return true
		}
		switch c := text[n]; {
		case c == 0:
			return false
		case escapes[c] != 0:
			out = append(out, '\\', escapes[c])
		default:
			out = append(out, '\\', 'u', '0', '0', hexDigits[c>>4], hexDigits[c&15])
		}
		if len(out) > r.limit {
			check(errTooLarge)
		}
		text = text[n+1:]
	}
}

// string reads the JSON string whose text starts at pos, and returns the position after it.
func (t *tape) string(pos int) int {
	text := t.text
	n := plainPrefix(text[pos:])
	if t.at(pos+n) == '"' {
		t.tokens = append(t.tokens, token{kind: tokenString, a: uint32(pos), b: uint32(pos + n)})
		return pos + n + 1
	}
	start, out := len(t.unescaped), t.unescaped
	for {
		out = append(out, text[pos:pos+n]...)
		pos += n
		if t.at(pos) == '"' {
			break
		}
		switch c := t.at(pos + 1); {
		case t.at(pos) != '\\':
			t.malformed(pos)
		case c == 'u':
			var r rune
			r, pos = t.escapedRune(pos)
			out = utf8.AppendRune(out, r)
		case unescapes[c] != 0:
			out = append(out, unescapes[c])
			pos += 2
		default:
			t.malformed(pos)
		}
		n = plainPrefix(text[pos:])
	}
	t.unescaped = out
	t.tokens = append(t.tokens, token{kind: tokenString, escaped: true, a: uint32(start), b: uint32(len(out))})
	return pos + 1
}

// escapedRune reads \uXXXX, or two that make a pair. Like JSONB, it refuses NUL and half a pair.
func (t *tape) escapedRune(pos int) (r rune, end int) {
	r = t.codeUnit(pos)
	if !utf16.IsSurrogate(r) {
		return r, pos + 6
	}
	if r = utf16.DecodeRune(r, t.codeUnit(pos+6)); r == utf8.RuneError {
		t.malformed(pos)
	}
	return r, pos + 12
}

func (t *tape) codeUnit(pos int) rune {
	if pos+6 > len(t.text) {
		t.malformed(pos)
	}
	s := t.text[pos : pos+6]
	r := hexValues[s[2]]<<12 | hexValues[s[3]]<<8 | hexValues[s[4]]<<4 | hexValues[s[5]]
	if r <= 0 || s[0] != '\\' || s[1] != 'u' {
		t.malformed(pos)
	}
	return r
}

// hexValues is negative for what is no hexadecimal digit.
var hexValues = func() (values [256]rune) {
	for c := range values {
		values[c] = -1
	}
	for value, c := range hexDigits {
		values[c], values["0123456789ABCDEF"[value]] = rune(value), rune(value)
	}
	return values
}()
