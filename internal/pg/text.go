package pg

import (
	"strings"
	"unicode/utf8"
)

// AsText returns bytes as near as a text column can hold them, and the bytes
// themselves if that is not exactly.
func AsText(b []byte) (text string, raw []byte) {
	text = strings.ReplaceAll(strings.ToValidUTF8(string(b), string(utf8.RuneError)), "\x00", string(utf8.RuneError))
	if text != string(b) {
		raw = b
	}
	return text, raw
}
