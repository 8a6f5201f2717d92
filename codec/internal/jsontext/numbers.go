package jsontext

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

// AppendInt appends n in decimal.
func AppendInt(dst []byte, n int64) []byte {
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
		dst = AppendInt(dst, n/1e8)
	default:
		return strconv.AppendInt(dst, n, 10)
	}
	return binary.LittleEndian.AppendUint64(dst, digitsOf(u%1e8)|zeroDigits)
}

// ReadDigits returns the position after the digits at pos, and their value modulo 2^64.
func ReadDigits(text []byte, pos int) (n uint64, end int) {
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

// ShortIntDigits is the most digits that ReadShortInt reads.
const ShortIntDigits = 10

// An IntText is text that begins with a number.
type IntText [ShortIntDigits]byte

// ReadShortInt returns the value of the digits that the text begins with, and how
// many it read.
func ReadShortInt(digits *IntText) (n uint64, size int) {
	word := binary.LittleEndian.Uint64(digits[:]) ^ zeroDigits
	if others := notDigits(word); others != 0 {
		size = bits.TrailingZeros64(others) >> 3
		return valueOf(word << uint(64-8*size)), size
	}
	ninth, tenth := uint64(digits[8]-'0'), uint64(digits[9]-'0')
	n = valueOf(word)
	if ninth > 9 {
		return n, 8
	}
	if tenth > 9 {
		return n*10 + ninth, 9
	}
	return n*100 + ninth*10 + tenth, 10
}

// An IntPrefix is the first eight digits of a ten-digit number, as text and as the
// lowest number that has them. The keys of a bucket are sorted, so most have the
// prefix of the key before, and only their last two digits need converting.
type IntPrefix struct{ text, first uint64 }

// FirstPrefix returns a prefix to begin with: that of 1000000000.
func FirstPrefix() IntPrefix { return IntPrefix{zeroDigits + 1, 1e9} }

// PrefixOf returns the prefix of the ten-digit number n, whose digits text begins
// with.
func PrefixOf(text []byte, n uint64) IntPrefix {
	return IntPrefix{binary.LittleEndian.Uint64(text), n - n%100}
}

// Read returns the value of ten digits, and whether they have this prefix.
func (c IntPrefix) Read(digits *IntText) (uint64, bool) {
	tens, ones := uint64(digits[8]-'0'), uint64(digits[9]-'0')
	return c.first + 10*tens + ones, binary.LittleEndian.Uint64(digits[:]) == c.text && tens <= 9 && ones <= 9
}

// Holds reports whether n has this prefix.
func (c IntPrefix) Holds(n int64) bool { return uint64(n)-c.first < 100 }

// AppendItem appends a number that has this prefix, and a comma.
func (c IntPrefix) AppendItem(dst []byte, n int64) []byte {
	rest := byte(uint64(n) - c.first)
	return append(binary.LittleEndian.AppendUint64(dst, c.text), '0'+rest/10, '0'+rest%10, ',')
}

// MoveTo appends any number and a comma. It returns the prefix to try for the next
// number.
func (c IntPrefix) MoveTo(dst []byte, n int64) ([]byte, IntPrefix) {
	dst = AppendInt(dst, n)
	if n >= 1e9 && n < 1e10 {
		c = PrefixOf(dst[len(dst)-ShortIntDigits:], uint64(n))
	}
	return append(dst, ','), c
}

// notDigits takes a word of text from which '0' was removed by XOR. The lowest
// byte of the result that is not zero marks the first character that is no digit.
func notDigits(word uint64) uint64 { return (word | (word + lowBits*6)) & (lowBits * 0xf0) }
