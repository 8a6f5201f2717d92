// Package typed handles text that people type. It decodes the files that their editors
// save, and quotes the words of commands that they are told to run.
package typed

import (
	"bytes"
	"errors"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns as UTF-8 what an editor has saved as UTF-8 or UTF-16, with or without
// a byte-order mark. Any other encoding would be a guess, and is refused.
func Decode(saved []byte) ([]byte, error) {
	var decoder transform.Transformer = transform.Nop
	if len(saved) >= 2 && (saved[0] == 0) != (saved[1] == 0) { // an ASCII character in UTF-16
		order := unicode.Endianness(saved[0] != 0)
		decoder = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder()
	}
	if text, marked := bytes.CutPrefix(saved, []byte("\uFEFF")); marked {
		saved = text // and not through the decoder, which would replace what is invalid
	} else {
		decoder = unicode.BOMOverride(decoder)
	}
	text, _, err := transform.Bytes(decoder, saved)
	if err != nil || !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("the text is neither UTF-8 nor UTF-16: save it as UTF-8")
	}
	return text, nil
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./-]+$`)

// ShellQuote makes text one word of a command line.
func ShellQuote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
