package jsontext

import (
	"encoding/binary"
	"fmt"
	"strings"
)

const lowBits, highBits = 0x0101010101010101, 0x8080808080808080

// FindEscapes looks for a quote, a backslash or a control character in a word of
// text. It returns 0 if there is none. Otherwise the lowest set bit of the result
// is in the first such byte.
func FindEscapes(word uint64) uint64 {
	quotes, slashes := word^(lowBits*'"'), word^(lowBits*'\\')
	return ((word - lowBits*' ') | (quotes - lowBits) | (slashes - lowBits)) &^ word & highBits
}

// IsPlainASCII reports whether text is ASCII that needs no escapes. It may report
// false for text of under four bytes.
func IsPlainASCII(text []byte) bool {
	var last uint64
	switch n := len(text); {
	case n >= 8:
		for i := 0; i < n-8; i += 8 {
			if word := binary.LittleEndian.Uint64(text[i : i+8]); (FindEscapes(word)|word)&highBits != 0 {
				return false
			}
		}
		last = binary.LittleEndian.Uint64(text[n-8:])
	case n >= 4:
		last = uint64(binary.LittleEndian.Uint32(text))<<32 | uint64(binary.LittleEndian.Uint32(text[n-4:]))
	default:
		return n == 0
	}
	return (FindEscapes(last)|last)&highBits == 0
}

// WordAt reads eight bytes, with zeros for those beyond the end.
func WordAt(text []byte, pos int) uint64 {
	if pos+8 <= len(text) {
		return binary.LittleEndian.Uint64(text[pos:])
	}
	var word uint64
	for i := len(text) - 1; i >= pos; i-- {
		word = word<<8 | uint64(text[i])
	}
	return word
}

type escapeTable struct {
	Text [256]uint64
	Size [256]uint8
}

// Escapes holds each byte as JSON writes it.
var Escapes = func() (table escapeTable) {
	for c := range 256 {
		text := []byte{byte(c)}
		if i := strings.IndexByte("\"\\\b\f\n\r\t", byte(c)); i >= 0 {
			text = []byte{'\\', `"\bfnrt`[i]}
		} else if c < ' ' {
			text = fmt.Appendf(nil, `\u%04x`, c)
		}
		table.Text[c], table.Size[c] = WordAt(text, 0), uint8(len(text))
	}
	return table
}()

// The states of an automaton that accepts UTF-8 without NUL. transitions[c] packs
// the next state for every current state into one word, six bits each. A state's
// number is the shift that selects its six bits.
const (
	TextRefused = 6 * iota
	TextWhole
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
		{TextWhole, 0x01, 0x7f, TextWhole},
		{TextWhole, 0xc2, 0xdf, textNeeds1},
		{TextWhole, 0xe0, 0xe0, textAfterE0},
		{TextWhole, 0xe1, 0xec, textNeeds2},
		{TextWhole, 0xed, 0xed, textAfterED},
		{TextWhole, 0xee, 0xef, textNeeds2},
		{TextWhole, 0xf0, 0xf0, textAfterF0},
		{TextWhole, 0xf1, 0xf3, textNeeds3},
		{TextWhole, 0xf4, 0xf4, textAfterF4},
		{textNeeds1, 0x80, 0xbf, TextWhole},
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

// An EscapeBuffer has room for a word at any index that fits a byte, so the
// compiler needs no bounds checks.
type EscapeBuffer [256 + 8]byte

// Escape writes text to dst with JSON's escapes, and checks it as IsStorable does.
// state is TextWhole at the start of a string, and must be so again at its end.
// dst needs six bytes for each of text, and an EscapeBuffer more. Plain ASCII is
// copied a word at a time. The rest goes through tables, because a catalog's word
// lists are too irregular for branch prediction.
func Escape(dst, text []byte, state uint64) (size int, after uint64) {
	pos := 0
	for ; pos+8 <= len(text); pos += 8 {
		part, room, n := (*[8]byte)(text[pos:pos+8]), (*EscapeBuffer)(dst[size:]), uint8(0)
		word := binary.LittleEndian.Uint64(part[:])
		// Storing first also keeps the compiler from building word out of the loads below.
		binary.LittleEndian.PutUint64(room[:], word)
		if word&highBits == 0 && FindEscapes(word) == 0 && state&63 == TextWhole {
			size += 8
			continue
		}
		spell := func(c byte) {
			binary.LittleEndian.PutUint64(room[n:], Escapes.Text[c])
			n += Escapes.Size[c]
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
	room, n := (*EscapeBuffer)(dst[size:]), uint8(0)
	for _, c := range text[pos:] {
		binary.LittleEndian.PutUint64(room[n:], Escapes.Text[c])
		n += Escapes.Size[c]
		state = transitions[c] >> (state & 63)
	}
	return size + int(n), state & 63
}

// IsStorable reports whether JSONB can hold text as a string: it is UTF-8 without NUL.
func IsStorable(text []byte) bool {
	state := uint64(TextWhole)
	for _, c := range text {
		state = transitions[c] >> (state & 63)
	}
	return state&63 == TextWhole
}
