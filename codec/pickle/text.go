package pickle

import (
	"bytes"
	"strconv"
	"strings"
	"unicode/utf8"
)

// SplitGlobal splits the argument of GLOBAL or INST.
func SplitGlobal(arg []byte) (module, name []byte) {
	module, name, _ = bytes.Cut(arg, []byte("\n"))
	return module, name
}

// ParseString reads the argument of STRING, a quoted Python 2 str. The result
// may alias arg.
func ParseString(arg []byte) ([]byte, error) {
	if len(arg) < 2 || arg[0] != arg[len(arg)-1] || arg[0] != '\'' && arg[0] != '"' {
		return nil, malformed(String)
	}
	arg = arg[1 : len(arg)-1]
	if bytes.IndexByte(arg, '\\') < 0 {
		return arg, nil
	}
	out := make([]byte, 0, len(arg))
	for i := 0; i < len(arg); i++ {
		if arg[i] != '\\' {
			out = append(out, arg[i])
			continue
		}
		i++
		if i == len(arg) {
			return nil, malformed(String)
		}
		c := arg[i]
		switch simple := strings.IndexByte(`\'"abfnrtv`, c); {
		case simple >= 0:
			out = append(out, "\\'\"\a\b\f\n\r\t\v"[simple])
		case c == 'x':
			n, ok := hexDigits(arg[i+1:], 2)
			if !ok {
				return nil, malformed(String)
			}
			out = append(out, byte(n))
			i += 2
		case isOctal(c):
			n := c - '0'
			for last := i + 2; i < last && i+1 < len(arg) && isOctal(arg[i+1]); i++ {
				n = n<<3 | (arg[i+1] - '0')
			}
			out = append(out, n)
		default:
			out = append(out, '\\', c)
		}
	}
	return out, nil
}

// ParseUnicode reads the argument of UNICODE, which is raw-unicode-escape, into
// UTF-8. A surrogate takes three bytes, as it does in BINUNICODE.
func ParseUnicode(arg []byte) ([]byte, error) {
	out := make([]byte, 0, len(arg))
	for i := 0; i < len(arg); i++ {
		r := rune(arg[i])
		if r == '\\' && i+1 < len(arg) {
			i++
			width := 4
			switch arg[i] {
			case 'U':
				width = 8
			case 'u':
			default:
				out = AppendRune(append(out, '\\'), rune(arg[i]))
				continue
			}
			n, ok := hexDigits(arg[i+1:], width)
			if !ok || n > utf8.MaxRune {
				return nil, malformed(Unicode)
			}
			r = rune(n)
			i += width
		}
		out = AppendRune(out, r)
	}
	return out, nil
}

// AppendRune is utf8.AppendRune that lets surrogates pass, as pickle does.
func AppendRune(dst []byte, r rune) []byte {
	if 0xd800 <= r && r <= 0xdfff {
		return append(dst, 0xed, 0x80|byte(r>>6)&0x3f, 0x80|byte(r)&0x3f)
	}
	return utf8.AppendRune(dst, r)
}

// DecodeRune is utf8.DecodeRune that lets surrogates pass, as pickle does.
func DecodeRune(text []byte) (r rune, size int) {
	if len(text) >= 3 && text[0] == 0xed && text[1]&0xe0 == 0xa0 && text[2]&0xc0 == 0x80 {
		return 0xd000 | rune(text[1]&0x3f)<<6 | rune(text[2]&0x3f), 3
	}
	return utf8.DecodeRune(text)
}

func isOctal(c byte) bool { return '0' <= c && c <= '7' }

func hexDigits(text []byte, width int) (uint64, bool) {
	if len(text) < width {
		return 0, false
	}
	n, err := strconv.ParseUint(string(text[:width]), 16, 32)
	return n, err == nil
}
