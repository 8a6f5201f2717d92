package codec

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const lowBits, highBits = 0x0101010101010101, 0x8080808080808080

// specials sets the high bit of the first byte of word that JSON escapes, and of none before it.
func specials(word uint64) uint64 {
	quotes, slashes := word^(lowBits*'"'), word^(lowBits*'\\')
	return ((word - lowBits*' ') | (quotes - lowBits) | (slashes - lowBits)) &^ word & highBits
}

// isPlainASCII reports whether JSON holds the text as it is, and it needs no check for UTF-8.
func isPlainASCII(text []byte) bool {
	var last uint64
	switch n := len(text); {
	case n >= 8:
		for i := 0; i < n-8; i += 8 {
			if word := binary.LittleEndian.Uint64(text[i : i+8]); (specials(word)|word)&highBits != 0 {
				return false
			}
		}
		last = binary.LittleEndian.Uint64(text[n-8:])
	case n >= 4:
		last = uint64(binary.LittleEndian.Uint32(text))<<32 | uint64(binary.LittleEndian.Uint32(text[n-4:]))
	default:
		return n == 0
	}
	return (specials(last)|last)&highBits == 0
}

// wordAt reads eight bytes, with zeros for those beyond the end.
func wordAt(text []byte, pos int) uint64 {
	if pos+8 <= len(text) {
		return binary.LittleEndian.Uint64(text[pos:])
	}
	var word uint64
	for i := len(text) - 1; i >= pos; i-- {
		word = word<<8 | uint64(text[i])
	}
	return word
}

var unescapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

type spellingTable struct {
	text [256]uint64
	size [256]uint8
}

// spellings holds each byte as JSON writes it.
var spellings = func() (table spellingTable) {
	for c := range 256 {
		text := []byte{byte(c)}
		if i := strings.IndexByte("\"\\\b\f\n\r\t", byte(c)); i >= 0 {
			text = []byte{'\\', `"\bfnrt`[i]}
		} else if c < ' ' {
			text = fmt.Appendf(nil, `\u%04x`, c)
		}
		table.text[c], table.size[c] = wordAt(text, 0), uint8(len(text))
	}
	return table
}()

// The states of an automaton that accepts UTF-8 without NUL. Each is the place
// in a word of transitions at which its next state stands.
const (
	textRefused = 6 * iota
	textWhole
	textNeeds1
	textNeeds2
	textNeeds3
	textAfterE0
	textAfterED
	textAfterF0
	textAfterF4
)

var transitions = func() (table [256]uint64) {
	for _, t := range [][4]uint64{ // from, first byte, last byte, to
		{textWhole, 0x01, 0x7f, textWhole},
		{textWhole, 0xc2, 0xdf, textNeeds1},
		{textWhole, 0xe0, 0xe0, textAfterE0},
		{textWhole, 0xe1, 0xec, textNeeds2},
		{textWhole, 0xed, 0xed, textAfterED},
		{textWhole, 0xee, 0xef, textNeeds2},
		{textWhole, 0xf0, 0xf0, textAfterF0},
		{textWhole, 0xf1, 0xf3, textNeeds3},
		{textWhole, 0xf4, 0xf4, textAfterF4},
		{textNeeds1, 0x80, 0xbf, textWhole},
		{textNeeds2, 0x80, 0xbf, textNeeds1},
		{textNeeds3, 0x80, 0xbf, textNeeds2},
		{textAfterE0, 0xa0, 0xbf, textNeeds1},
		{textAfterED, 0x80, 0x9f, textNeeds1},
		{textAfterF0, 0x90, 0xbf, textNeeds2},
		{textAfterF4, 0x80, 0x8f, textNeeds2},
	} {
		for c := t[1]; c <= t[2]; c++ {
			table[c] |= t[3] << t[0]
		}
	}
	return table
}()

// quote writes a JSON string. It reports false, having written nothing, for
// text that JSONB refuses.
func (r *renderer) quote(text []byte) bool {
	const chunk, widest = 4096, len(`\u0001`)
	r.reserve(len(text))
	if isPlainASCII(text) {
		r.out = append(r.out, '"')
		r.out = append(r.out, text...)
		r.out = append(r.out, '"')
		return true
	}
	out, state := append(r.out, '"'), uint64(textWhole)
	for len(text) > 0 && state != textRefused {
		part := text[:min(len(text), chunk)]
		text = text[len(part):]
		out = slices.Grow(out, widest*len(part)+len(spellingRoom{}))
		var size int
		size, state = escape(out[len(out):cap(out)], part, state)
		if out = out[:len(out)+size]; len(out) > r.limit {
			check(errTooLarge)
		}
	}
	if state == textWhole {
		r.out = append(out, '"')
	}
	return state == textWhole
}

// A spellingRoom takes a word at any index that fits a byte, so that no index needs a check.
type spellingRoom [256 + 8]byte

// escape copies plain ASCII a word at a time, and the rest without a branch on
// its bytes: a catalog's word lists are too irregular for branches.
func escape(dst, text []byte, state uint64) (size int, after uint64) {
	pos := 0
	for ; pos+8 <= len(text); pos += 8 {
		part, room, n := (*[8]byte)(text[pos:pos+8]), (*spellingRoom)(dst[size:]), uint8(0)
		word := binary.LittleEndian.Uint64(part[:])
		// Storing first also keeps the compiler from building word out of the loads below.
		binary.LittleEndian.PutUint64(room[:], word)
		if word&highBits == 0 && specials(word) == 0 && state&63 == textWhole {
			size += 8
			continue
		}
		spell := func(c byte) {
			binary.LittleEndian.PutUint64(room[n:], spellings.text[c])
			n += spellings.size[c]
			state = transitions[c] >> (state & 63)
		}
		spell(part[0])
		spell(part[1])
		spell(part[2])
		spell(part[3])
		spell(part[4])
		spell(part[5])
		spell(part[6])
		spell(part[7])
		size += int(n)
	}
	room, n := (*spellingRoom)(dst[size:]), uint8(0)
	for _, c := range text[pos:] {
		binary.LittleEndian.PutUint64(room[n:], spellings.text[c])
		n += spellings.size[c]
		state = transitions[c] >> (state & 63)
	}
	return size + int(n), state & 63
}

// plainEnd returns the position of the first byte from pos on that a JSON string cannot hold as it is.
func plainEnd(text []byte, pos int) int {
	for ; pos+16 <= len(text); pos += 16 {
		words := (*[16]byte)(text[pos:])
		if found := specials(binary.LittleEndian.Uint64(words[:])); found != 0 {
			return pos + bits.TrailingZeros64(found)>>3
		}
		if found := specials(binary.LittleEndian.Uint64(words[8:])); found != 0 {
			return pos + 8 + bits.TrailingZeros64(found)>>3
		}
	}
	if specials(wordAt(text, pos)) == 0 {
		pos += 8
	}
	return pos + bits.TrailingZeros64(specials(wordAt(text, pos)))>>3
}

// unescape reads the string that starts at pos, and returns the position after it.
func (t *tape) unescape(pos int) int {
	text, out, size := t.text, t.unescaped[:cap(t.unescaped)], len(t.unescaped)
	for {
		if size+16 > len(out) {
			out = slices.Grow(out[:size], 16)
			out = out[:cap(out)]
		}
		if !t.NoFastPaths {
			read, written := commonEscapes(out[size:len(out)-16], text[min(pos, len(text)):])
			pos, size = pos+read, size+written
		}
		word := wordAt(text, pos)
		binary.LittleEndian.PutUint64(out[size:], word)
		found := specials(word)
		if found == 0 {
			pos, size = pos+8, size+8
			continue
		}
		plain := bits.TrailingZeros64(found) >> 3
		pos, size = pos+plain, size+plain
		switch word = wordAt(text, pos); {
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

// commonEscapes is a short cut through plain text and the escapes of control
// characters. It stops at anything else, and near the end of either slice.
func commonEscapes(dst, text []byte) (pos, size int) {
	for pos+24 <= len(text) && size+24 <= len(dst) {
		from, to := (*[24]byte)(text[pos:pos+24]), (*[24]byte)(dst[size:size+24])
		first, second := binary.LittleEndian.Uint64(from[:]), binary.LittleEndian.Uint64(from[8:])
		binary.LittleEndian.PutUint64(to[:], first)
		binary.LittleEndian.PutUint64(to[8:], second)
		found, later, plain := specials(first), specials(second), 0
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
		// The guess is right if the character is spelled this way.
		if to[plain] = c; c == 0 || (word^spellings.text[c])<<(uint(64-8*length)&63) != 0 || int(spellings.size[c]) != length {
			return pos + plain, size + plain
		}
		pos, size = pos+plain+length, size+plain+1
	}
	return pos, size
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
	for value, c := range "0123456789abcdef" {
		values[c], values["0123456789ABCDEF"[value]] = rune(value), rune(value)
	}
	return values
}()

// isStorable reports whether JSONB can hold text as a string: it is UTF-8 without NUL.
func isStorable(text []byte) bool {
	state := uint64(textWhole)
	for _, c := range text {
		state = transitions[c] >> (state & 63)
	}
	return state&63 == textWhole
}
