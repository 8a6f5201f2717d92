package codec

import (
	"encoding/binary"
	"math/bits"
	"strconv"
)

// Most values in a Plone database are integers of ten digits, so both
// directions work on eight digits at a time, one in each byte of a word.

const zeroDigits = lowBits * '0'

// digitsOf spreads a number below 1e8 over a word, its first digit in the lowest byte.
func digitsOf(n uint64) uint64 {
	halves := n/10000 | n%10000<<32
	upper := halves * 10486 >> 20 & 0x7f_0000007f // divided by 100
	pairs := upper | (halves-100*upper)<<16
	tens := pairs * 103 >> 10 & 0x000f_000f_000f_000f // divided by 10
	return tens | (pairs-10*tens)<<8
}

// valueOf is the reverse of digitsOf.
func valueOf(digits uint64) uint64 {
	pairs := (digits*10 + digits>>8) & 0x00ff_00ff_00ff_00ff
	halves := (pairs*100 + pairs>>16) & 0xffff_0000ffff
	return (halves*10000 + halves>>32) & 0xffffffff
}

func appendInt(dst []byte, n int64) []byte {
	u := uint64(n)
	switch {
	case u < 10:
		return append(dst, '0'+byte(u))
	case u < 100:
		return append(dst, '0'+byte(u)/10, '0'+byte(u)%10)
	case u < 1e8:
		digits := digitsOf(u)
		zeros := bits.TrailingZeros64(digits) &^ 7
		return binary.LittleEndian.AppendUint64(dst, (digits|zeroDigits)>>(zeros&63))[:len(dst)+8-zeros>>3]
	case u < 1e9:
		dst = append(dst, '0'+byte(u/1e8))
	case u < 1e10:
		dst = append(dst, '0'+byte(u/1e9), '0'+byte(u/1e8%10))
	case u < 1e18:
		dst = appendInt(dst, n/1e8)
	default:
		return strconv.AppendInt(dst, n, 10)
	}
	return binary.LittleEndian.AppendUint64(dst, digitsOf(u%1e8)|zeroDigits)
}

// readDigits returns the position after the digits at pos, and their value modulo 2^64.
func readDigits(text []byte, pos int) (n uint64, end int) {
	if pos+8 <= len(text) {
		if digits := binary.LittleEndian.Uint64(text[pos:]) ^ zeroDigits; notDigits(digits) == 0 {
			n, pos = valueOf(digits), pos+8
		}
	}
	for ; pos < len(text) && text[pos]-'0' <= 9; pos++ {
		n = n*10 + uint64(text[pos]-'0')
	}
	return n, pos
}

const longestCommonInt = 10

// An intText is text that begins with a number.
type intText [longestCommonInt]byte

// commonInt is readDigits for up to 10 digits.
func commonInt(digits *intText) (n uint64, size int) {
	word := binary.LittleEndian.Uint64(digits[:]) ^ zeroDigits
	if others := notDigits(word); others != 0 {
		size = bits.TrailingZeros64(others) >> 3
		return valueOf(word << uint(64-8*size)), size
	}
	ninth, tenth := uint64(digits[8]-'0'), uint64(digits[9]-'0')
	if n = valueOf(word); ninth > 9 {
		return n, 8
	}
	if tenth > 9 {
		return n*10 + ninth, 9
	}
	return n*100 + ninth*10 + tenth, 10
}

// A century is the hundred numbers of ten digits that share their first eight.
// The keys of a bucket are sorted, so most are in the century of the one before.
type century struct{ text, first uint64 }

func firstCentury() century { return century{zeroDigits + 1, 1e9} }

func centuryOf(text []byte, n uint64) century {
	return century{binary.LittleEndian.Uint64(text), n - n%100}
}

// read reports whether the ten digits are in the century, and if so their value.
func (c century) read(digits *intText) (uint64, bool) {
	tens, ones := uint64(digits[8]-'0'), uint64(digits[9]-'0')
	return c.first + 10*tens + ones, binary.LittleEndian.Uint64(digits[:]) == c.text && tens <= 9 && ones <= 9
}

func (c century) holds(n int64) bool { return uint64(n)-c.first < 100 }

// appendItem appends a number that the century holds, and a comma.
func (c century) appendItem(dst []byte, n int64) []byte {
	rest := byte(uint64(n) - c.first)
	return append(binary.LittleEndian.AppendUint64(dst, c.text), '0'+rest/10, '0'+rest%10, ',')
}

// moveTo is appendItem for any other number. It returns the century to try next.
func (c century) moveTo(dst []byte, n int64) ([]byte, century) {
	if dst = appendInt(dst, n); n >= 1e9 && n < 1e10 {
		c = centuryOf(dst[len(dst)-longestCommonInt:], uint64(n))
	}
	return append(dst, ','), c
}

// notDigits is zero in each byte before the first that is above 9.
func notDigits(word uint64) uint64 { return (word | (word + lowBits*6)) & (lowBits * 0xf0) }

const safeDigits = 18 // fit an int64, whatever they are

// number reads any number, and returns the position after it.
func (t *tape) number(start int) (token, int) {
	first := start
	if t.at(first) == '-' {
		first++
	}
	n, pos := readDigits(t.text, first)
	if pos == first {
		t.malformed(pos)
	}
	if c := t.at(pos); c == '.' || c|0x20 == 'e' {
		for c-'0' <= 9 || c == '.' || c|0x20 == 'e' || c == '+' || c == '-' {
			pos++
			c = t.at(pos)
		}
		return token{kind: tokenFloat, a: uint32(start), b: uint32(pos)}, pos
	}
	if pos-first > safeDigits {
		return token{kind: tokenBigInt, a: uint32(start), b: uint32(pos)}, pos
	}
	if first > start {
		n = -n
	}
	return token{kind: tokenInt, a: uint32(n), b: uint32(n >> 32)}, pos
}
