package jsontape

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontext"
)

const safeDigits = 18 // any number of so many digits fits an int64

// number reads any number, and returns the position after it.
func (t *Tape) number(start int) (Token, int) {
	first := start
	if t.at(first) == '-' {
		first++
	}
	n, pos := jsontext.ReadDigits(t.text, first)
	if pos == first {
		t.malformed(pos)
	}
	if c := t.at(pos); c == '.' || c|0x20 == 'e' {
		for c-'0' <= 9 || c == '.' || c|0x20 == 'e' || c == '+' || c == '-' {
			pos++
			c = t.at(pos)
		}
		return Token{Kind: TokenFloat, a: uint32(start), b: uint32(pos)}, pos
	}
	if pos-first > safeDigits {
		return Token{Kind: TokenBigInt, a: uint32(start), b: uint32(pos)}, pos
	}
	if first > start {
		n = -n
	}
	return Token{Kind: TokenInt, a: uint32(n), b: uint32(n >> 32)}, pos
}

// A level is a container that is being read. Until it ends, the field b of its
// token counts the keys that are markers.
type level struct {
	self   TokenID
	count  uint32
	closer byte // 0 at the top
}

// Read replaces the tape with that of text, which it keeps and does not copy.
// Reading is half of what a load costs, so this is one loop that keeps its place
// in local variables.
func (t *Tape) Read(text []byte) {
	if len(text) > bounds.MaxRecord {
		bounds.Check(bounds.ErrTooLarge)
	}
	t.text, t.unescaped, t.open, t.Cycles = text, t.unescaped[:0], t.open[:0], nil
	tokens, pos := append(t.Tokens[:0], Token{}), 0
	t.recent = recentObjects{}
	var in level
	for isKey := false; ; {
		c := charAt(text, pos)
		if c == ' ' {
			pos++
			c = charAt(text, pos)
		}
		if c <= ' ' {
			c, pos = skipSpace(text, pos)
		}
		if in.closer == ']' && (c-'0' <= 9 || c == '[' && charAt(text, pos+1)-'0' <= 9) && !t.NoFastPaths {
			var count uint32
			var inPair bool
			if c == '[' {
				tokens, pos, count, inPair = fastPairs(text, pos, tokens)
			} else {
				tokens, pos, count = fastInts(text, pos, tokens)
			}
			in.count += count
			if inPair {
				t.enter(in)
				in = level{self: TokenID(len(tokens) - 2), count: 1, closer: ']'}
			}
			c, pos = skipSpace(text, pos)
		}
		if len(tokens) > bounds.MaxTokens {
			bounds.Check(bounds.ErrTooLarge)
		}
		tokens = append(tokens, Token{})
		value := &tokens[len(tokens)-1]
		switch {
		case c == '"':
			var found uint64
			if pos+9 <= len(text) {
				found = jsontext.FindEscapes(binary.LittleEndian.Uint64(text[pos+1 : pos+9]))
			}
			end := pos + 1 + bits.TrailingZeros64(found)>>3
			if found == 0 {
				end = plainEnd(text, pos+1)
			}
			if charAt(text, end) == '"' {
				value.Kind, value.a, value.b = TokenString, uint32(pos+1), uint32(end)
				pos = end + 1
			} else {
				value.Kind, value.escaped, value.a = TokenString, true, uint32(len(t.unescaped))
				pos = t.unescape(pos + 1)
				value.b = uint32(len(t.unescaped))
			}
			if isKey {
				pos, isKey = t.endKey(pos, value, &tokens[in.self]), false
				continue
			}
		case isKey:
			t.malformed(pos)
		case c-'0' <= 9:
			n, end := jsontext.ReadDigits(text, pos)
			c = charAt(text, end)
			if end-pos > safeDigits || c == '.' || c|0x20 == 'e' {
				*value, end = t.number(pos)
			} else {
				value.setInt(n)
			}
			pos = end
		case c == '{' && in.closer == ']' && beginsWithClass(text, pos) && t.findRecent(pos):
			tokens, pos = t.repeat(tokens, pos)
		case c|0x20 == '{': // or '['
			value.Kind, value.a, value.End = TokenArray, uint32(pos), TokenID(len(tokens))
			if c == '{' {
				value.Kind = TokenObject
			}
			closer, next := c+2, charAt(text, pos+1) // in ASCII, ']' is '['+2 and '}' is '{'+2
			pos++
			if next <= ' ' {
				next, pos = skipSpace(text, pos)
			}
			if next == closer {
				pos++
				break
			}
			t.enter(in)
			in, isKey = level{self: TokenID(len(tokens) - 1), closer: closer}, c == '{'
			if isKey && !t.NoFastPaths {
				var members uint32
				tokens, pos, members = fastMarker(text, pos, tokens)
				if members != 0 {
					in.count, isKey = members-1, false
				}
			}
			continue
		case c == 'n' && hasWord(text, pos, "null"):
			value.Kind, pos = TokenNull, pos+len("null")
		case c == 'f' && hasWord(text, pos, "false"):
			value.Kind, pos = TokenBool, pos+len("false")
		case c == 't' && hasWord(text, pos, "true"):
			value.Kind, value.a, pos = TokenBool, 1, pos+len("true")
		default:
			*value, pos = t.number(pos)
		}

		// After a value come the closers of what it ends, and then a comma.
		for in.count++; ; in.count++ {
			c = charAt(text, pos)
			if c <= ' ' {
				c, pos = skipSpace(text, pos)
			}
			if in.closer == 0 {
				t.Tokens = tokens
				if pos < len(text) {
					t.malformed(pos)
				}
				return
			}
			pos++
			if c == ',' {
				break
			}
			if c != in.closer {
				t.malformed(pos - 1)
			}
			container := &tokens[in.self]
			markers := container.b
			container.b, container.End = in.count, TokenID(len(tokens))
			if markers != 0 && (markers != in.count || container.Marker == MarkCycle) {
				t.Tokens = tokens
				t.checkMarkedObject(in, markers)
			} else if container.Marker == MarkClass {
				t.remember(in.self, container, pos)
			}
			in, t.open = t.open[len(t.open)-1], t.open[:len(t.open)-1]
		}
		isKey = in.closer == '}'
	}
}

var errTooDeep = fmt.Errorf("%w: state is nested deeper than %d levels", bounds.ErrTooLarge, bounds.MaxDepth)

// enter sets a level aside while a container within it is read.
func (t *Tape) enter(outer level) {
	// The renderer does not count the levels of a marker that holds no other
	// value, such as @b, so a state within its limit can be a little deeper.
	const leafLevels = 3
	t.open = append(t.open, outer)
	if len(t.open) > bounds.MaxDepth+leafLevels {
		bounds.Check(errTooDeep)
	}
}

func (t *Tape) malformed(pos int) { bounds.Fail("state is not JSON at byte %d", pos) }

// charAt returns 0 beyond the end.
func charAt(text []byte, pos int) byte {
	if uint(pos) < uint(len(text)) {
		return text[pos]
	}
	return 0
}

func (t *Tape) at(pos int) byte { return charAt(t.text, pos) }

func skipSpace(text []byte, pos int) (byte, int) {
	for ; ; pos++ {
		if c := charAt(text, pos); c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			return c, pos
		}
	}
}

func hasWord(text []byte, pos int, word string) bool {
	return pos+len(word) <= len(text) && string(text[pos:pos+len(word)]) == word
}

// endKey notes whether a key is a marker, and passes its colon.
func (t *Tape) endKey(pos int, key, object *Token) int {
	if m := MarkerOf(t.spanOf(key)); m != NoMarker {
		object.b++
		if object.Marker == NoMarker || m < object.Marker {
			object.Marker = m
		}
	}
	if t.at(pos) == ':' {
		return pos + 1
	}
	c, pos := skipSpace(t.text, pos)
	if c != ':' {
		t.malformed(pos)
	}
	return pos + 1
}

// checkMarkedObject refuses an object that is only partly markers, and finds what a @cycle stands for.
func (t *Tape) checkMarkedObject(in level, markers uint32) {
	if markers != in.count {
		bounds.Fail("the object at byte %d has both markers and other keys", t.Tokens[in.self].a)
	}
	up := t.Int(t.Require(in.self, "@cycle"))
	if up < 1 || up >= int64(len(t.open)) {
		bounds.Fail("@cycle leads outside the state")
	}
	if t.Cycles == nil {
		t.Cycles = map[TokenID]TokenID{}
	}
	t.Cycles[in.self] = t.open[len(t.open)-int(up)].self
}
