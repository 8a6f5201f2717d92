package codec

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// A level is a container that is being read. Until it ends, its token's b counts its markers.
type level struct {
	self   tokenID
	count  uint32
	closer byte // 0 at the top
}

// read parses JSON in one loop, with its place in local variables: this is half of what a load costs.
func (t *tape) read(text []byte) {
	if len(text) > maxRecord {
		check(errTooLarge)
	}
	t.text, t.unescaped, t.open, t.cycles = text, t.unescaped[:0], t.open[:0], nil
	tokens, pos := append(t.tokens[:0], token{}), 0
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
				tokens, pos, count, inPair = commonPairs(text, pos, tokens)
			} else {
				tokens, pos, count = commonInts(text, pos, tokens)
			}
			if in.count += count; inPair {
				t.enter(in)
				in = level{self: tokenID(len(tokens) - 2), count: 1, closer: ']'}
			}
			c, pos = skipSpace(text, pos)
		}
		if len(tokens) > maxTokens {
			check(errTooLarge)
		}
		tokens = append(tokens, token{})
		value := &tokens[len(tokens)-1]
		switch {
		case c == '"':
			var found uint64
			if pos+9 <= len(text) {
				found = specials(binary.LittleEndian.Uint64(text[pos+1 : pos+9]))
			}
			end := pos + 1 + bits.TrailingZeros64(found)>>3
			if found == 0 {
				end = plainEnd(text, pos+1)
			}
			if charAt(text, end) == '"' {
				value.kind, value.a, value.b = tokenString, uint32(pos+1), uint32(end)
				pos = end + 1
			} else {
				value.kind, value.escaped, value.a = tokenString, true, uint32(len(t.unescaped))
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
			n, end := readDigits(text, pos)
			if c = charAt(text, end); end-pos > safeDigits || c == '.' || c|0x20 == 'e' {
				*value, end = t.number(pos)
			} else {
				value.setInt(n)
			}
			pos = end
		case c == '{' && in.closer == ']' && beginsWithClass(text, pos) && t.findRecent(pos):
			tokens, pos = t.repeat(tokens, pos)
		case c|0x20 == '{': // or '['
			value.kind, value.a, value.end = tokenArray, uint32(pos), tokenID(len(tokens))
			if c == '{' {
				value.kind = tokenObject
			}
			closer, next := c+2, charAt(text, pos+1)
			if pos++; next <= ' ' {
				next, pos = skipSpace(text, pos)
			}
			if next == closer {
				pos++
				break
			}
			t.enter(in)
			in, isKey = level{self: tokenID(len(tokens) - 1), closer: closer}, c == '{'
			if isKey && !t.NoFastPaths {
				var members uint32
				if tokens, pos, members = commonMarker(text, pos, tokens); members != 0 {
					in.count, isKey = members-1, false
				}
			}
			continue
		case c == 'n' && hasWord(text, pos, "null"):
			value.kind, pos = tokenNull, pos+len("null")
		case c == 'f' && hasWord(text, pos, "false"):
			value.kind, pos = tokenBool, pos+len("false")
		case c == 't' && hasWord(text, pos, "true"):
			value.kind, value.a, pos = tokenBool, 1, pos+len("true")
		default:
			*value, pos = t.number(pos)
		}

		// After a value come the closers of what it ends, and then a comma.
		for in.count++; ; in.count++ {
			if c = charAt(text, pos); c <= ' ' {
				c, pos = skipSpace(text, pos)
			}
			if in.closer == 0 {
				if t.tokens = tokens; pos < len(text) {
					t.malformed(pos)
				}
				return
			}
			if pos++; c == ',' {
				break
			}
			if c != in.closer {
				t.malformed(pos - 1)
			}
			container := &tokens[in.self]
			markers := container.b
			container.b, container.end = in.count, tokenID(len(tokens))
			if markers != 0 && (markers != in.count || container.marker == markCycle) {
				t.tokens = tokens
				t.endOddObject(in, markers)
			} else if container.marker == markClass {
				t.remember(in.self, container, pos)
			}
			in, t.open = t.open[len(t.open)-1], t.open[:len(t.open)-1]
		}
		isKey = in.closer == '}'
	}
}

var errTooDeep = fmt.Errorf("%w: state is nested deeper than %d levels", errTooLarge, maxDepth)

// enter sets a level aside while a container within it is read.
func (t *tape) enter(outer level) {
	// The renderer leaves uncounted the few levels in which no other value nests.
	const leafLevels = 3
	if t.open = append(t.open, outer); len(t.open) > maxDepth+leafLevels {
		check(errTooDeep)
	}
}

func (t *tape) malformed(pos int) { fail("state is not JSON at byte %d", pos) }

// charAt returns 0 beyond the end.
func charAt(text []byte, pos int) byte {
	if uint(pos) < uint(len(text)) {
		return text[pos]
	}
	return 0
}

func (t *tape) at(pos int) byte { return charAt(t.text, pos) }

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
func (t *tape) endKey(pos int, key, object *token) int {
	if m := markerOf(t.spanOf(key)); m != noMarker {
		if object.b++; object.marker == noMarker || m < object.marker {
			object.marker = m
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

// endOddObject refuses an object that is only partly markers, and finds what a @cycle stands for.
func (t *tape) endOddObject(in level, markers uint32) {
	if markers != in.count {
		fail("the object at byte %d has both markers and other keys", t.tokens[in.self].a)
	}
	up := t.int(t.need(in.self, "@cycle"))
	if up < 1 || up >= int64(len(t.open)) {
		fail("@cycle leads outside the state")
	}
	if t.cycles == nil {
		t.cycles = map[tokenID]tokenID{}
	}
	t.cycles[in.self] = t.open[len(t.open)-int(up)].self
}
