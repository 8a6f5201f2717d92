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
		if digits := binary.LittleEndian.Uint64(text[pos:]) ^ zeroDigits; (digits|(digits+lowBits*6))&(lowBits*0xf0) == 0 {
			n, pos = valueOf(digits), pos+8
		}
	}
	for ; pos < len(text) && text[pos]-'0' <= 9; pos++ {
		n = n*10 + uint64(text[pos]-'0')
	}
	return n, pos
}

const longestCommonInt = 16

var powersOfTen = [...]uint64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8}

// commonInt is readDigits for up to 16 digits, with no branch on how many there
// are. The text must have that many bytes left.
func commonInt(text []byte, pos int) (n uint64, end int) {
	words := (*[longestCommonInt]byte)(text[pos:])
	n, count := leadingDigits(binary.LittleEndian.Uint64(words[:]))
	if count < 8 {
		return n, pos + count
	}
	rest, count := leadingDigits(binary.LittleEndian.Uint64(words[8:]))
	return n*powersOfTen[count] + rest, pos + 8 + count
}

func leadingDigits(word uint64) (n uint64, count int) {
	word ^= zeroDigits
	count = bits.TrailingZeros64((word|(word+lowBits*6))&(lowBits*0xf0)) >> 3
	return valueOf(word << uint(64-8*count)), count
}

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
