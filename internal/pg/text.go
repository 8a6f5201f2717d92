package pg

import (
	"strings"
	"unicode/utf8"
)

// AsText returns b as a text column can hold it: NUL and invalid UTF-8 become U+FFFD.
// If that changed anything, raw is b itself. Otherwise raw is nil.
func AsText(b []byte) (text string, raw []byte) {
	text = strings.ReplaceAll(strings.ToValidUTF8(string(b), string(utf8.RuneError)), "\x00", string(utf8.RuneError))
	if text != string(b) {
		raw = b
	}
	return text, raw
}
