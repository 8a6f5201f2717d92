package zeoproto

import (
	"strings"
	"unicode/utf8"
)

// Pickle writes a str as UTF-8 in which a lone surrogate takes three bytes, and
// so do our strings.

// validStr reports whether Python can unpickle s as a str.
func validStr(s string) bool {
	if utf8.ValidString(s) {
		return true
	}
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 {
			if !startsWithSurrogate(s) {
				return false
			}
			size = 3
		}
		s = s[size:]
	}
	return true
}

func startsWithSurrogate(s string) bool {
	return len(s) >= 3 && s[0] == 0xed && s[1]&0xe0 == 0xa0 && s[2]&0xc0 == 0x80
}

// repairUTF8 replaces what is not UTF-8, which a client's decoder would answer
// by dropping the connection.
func repairUTF8(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	return strings.ToValidUTF8(s, string(utf8.RuneError))
}

func isASCII(b []byte) bool {
	for _, c := range b {
		if c >= utf8.RuneSelf {
			return false
		}
	}
	return true
}
