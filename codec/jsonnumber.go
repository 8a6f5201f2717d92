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

// commonInt is readDigits for up to 10 digits. The text must have that many bytes left.
func commonInt(text []byte, pos int) (n uint64, end int) {
	digits := (*[longestCommonInt]byte)(text[pos:])
	word := binary.LittleEndian.Uint64(digits[:]) ^ zeroDigits
	if others := notDigits(word); others != 0 {
		count := bits.TrailingZeros64(others) >> 3
		return valueOf(word << uint(64-8*count)), pos + count
	}
	ninth, tenth := uint64(digits[8]-'0'), uint64(digits[9]-'0')
	if n = valueOf(word); ninth > 9 {
		return n, pos + 8
	}
	if tenth > 9 {
		return n*10 + ninth, pos + 9
	}
	return n*100 + ninth*10 + tenth, pos + 10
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
