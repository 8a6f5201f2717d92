package jsontape

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"unicode/utf16"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/jsontext"
)

var unescapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// plainEnd returns the position of the first byte from pos on that a JSON string cannot hold as it is.
func plainEnd(text []byte, pos int) int {
	for ; pos+16 <= len(text); pos += 16 {
		words := (*[16]byte)(text[pos:])
		if found := jsontext.FindEscapes(binary.LittleEndian.Uint64(words[:])); found != 0 {
			return pos + bits.TrailingZeros64(found)>>3
		}
		if found := jsontext.FindEscapes(binary.LittleEndian.Uint64(words[8:])); found != 0 {
			return pos + 8 + bits.TrailingZeros64(found)>>3
		}
	}
	if jsontext.FindEscapes(jsontext.WordAt(text, pos)) == 0 {
		pos += 8
	}
	return pos + bits.TrailingZeros64(jsontext.FindEscapes(jsontext.WordAt(text, pos)))>>3
}

// unescape reads the string that starts at pos, and returns the position after it.
func (t *Tape) unescape(pos int) int {
	text, out, size := t.text, t.unescaped[:cap(t.unescaped)], len(t.unescaped)
	for {
		if size+16 > len(out) {
			out = slices.Grow(out[:size], 16)
			out = out[:cap(out)]
		}
		if !t.NoFastPaths {
			read, written := fastEscapes(out[size:len(out)-16], text[min(pos, len(text)):])
			pos, size = pos+read, size+written
		}
		word := jsontext.WordAt(text, pos)
		binary.LittleEndian.PutUint64(out[size:], word)
		found := jsontext.FindEscapes(word)
		if found == 0 {
			pos, size = pos+8, size+8
			continue
		}
		plain := bits.TrailingZeros64(found) >> 3
		pos, size = pos+plain, size+plain
		word = jsontext.WordAt(text, pos)
		switch {
		case word&0xfe_ffff_ffff == '\\'|'u'<<8|'0'<<16|'0'<<24|'0'<<32 && hexValues[byte(word>>40)] > 0: // a control character
			out[size] = byte(word>>32&1<<4) | byte(hexValues[byte(word>>40)])
			pos, size = pos+6, size+1
		case byte(word) == '"':
			t.unescaped = out[:size]
			return pos + 1
		case byte(word) != '\\':
			t.malformed(pos)
		case unescapes[byte(word>>8)] != 0:
			out[size] = unescapes[byte(word>>8)]
			pos, size = pos+2, size+1
		default:
			var r rune
			r, pos = t.escapedRune(pos)
			size += utf8.EncodeRune(out[size:], r)
		}
	}
}

// fastEscapes is a fast path through plain text and the escapes of control
// characters. It stops at anything else, and near the end of either slice.
func fastEscapes(dst, text []byte) (pos, size int) {
	for pos+24 <= len(text) && size+24 <= len(dst) {
		from, to := (*[24]byte)(text[pos:pos+24]), (*[24]byte)(dst[size:size+24])
		first, second := binary.LittleEndian.Uint64(from[:]), binary.LittleEndian.Uint64(from[8:])
		binary.LittleEndian.PutUint64(to[:], first)
		binary.LittleEndian.PutUint64(to[8:], second)
		found, later, plain := jsontext.FindEscapes(first), jsontext.FindEscapes(second), 0
		if found == 0 {
			found, plain = later, 8
		}
		if found == 0 {
			pos, size = pos+16, size+16
			continue
		}
		plain = (plain + bits.TrailingZeros64(found)>>3) & 15
		word := binary.LittleEndian.Uint64(from[plain:])
		c, numbered := unescapes[byte(word>>8)], byte(word>>32&1<<4)|byte(hexValues[byte(word>>40)])
		length := 2 + 4*int(bit(byte(word>>8) == 'u'))
		c = (c | numbered&-byte(length>>2)) & 0x7f
		// c is a guess at the escaped character. It is right if escaping c gives this very text.
		to[plain] = c
		if c == 0 || (word^jsontext.Escapes.Text[c])<<(uint(64-8*length)&63) != 0 || int(jsontext.Escapes.Size[c]) != length {
			return pos + plain, size + plain
		}
		pos, size = pos+plain+length, size+plain+1
	}
	return pos, size
}

// escapedRune reads \uXXXX, or two that make a pair. Like JSONB, it refuses NUL and half a pair.
func (t *Tape) escapedRune(pos int) (r rune, end int) {
	r = t.codeUnit(pos)
	if !utf16.IsSurrogate(r) {
		return r, pos + 6
	}
	r = utf16.DecodeRune(r, t.codeUnit(pos+6))
	if r == utf8.RuneError {
		t.malformed(pos)
	}
	return r, pos + 12
}

func (t *Tape) codeUnit(pos int) rune {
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
	for value, c := range "0123456789abcdef" {
		values[c], values["0123456789ABCDEF"[value]] = rune(value), rune(value)
	}
	return values
}()
