package codec

import "bytes"

type tokenKind uint8

const (
	tokenAbsent tokenKind = iota
	tokenNull
	tokenBool   // a is 0 or 1
	tokenInt    // a and b are its halves
	tokenBigInt // a and b delimit the text of the next three
	tokenFloat
	tokenString
	tokenArray  // a is its position in the text, b counts its items
	tokenObject // likewise; each value follows its key
)

// A tokenID is an index into tape.tokens. Token 0 is absent.
type tokenID uint32

const rootToken tokenID = 1

// A token is one JSON value. What it contains follows it.
type token struct {
	a, b    uint32
	end     tokenID // of a container: the first token after its contents
	kind    tokenKind
	marker  marker // of an object
	escaped bool   // the string is in tape.unescaped
}

// A tape is a JSON document as a flat list of values.
type tape struct {
	text      []byte
	tokens    []token
	unescaped []byte
	open      []tokenID           // the containers being read
	cycles    map[tokenID]tokenID // what each @cycle stands for
}

func (t *tape) read(text []byte) {
	if len(text) > maxRecord {
		check(errTooLarge)
	}
	*t = tape{text: text, tokens: append(t.tokens[:0], token{}), unescaped: t.unescaped[:0], open: t.open[:0]}
	if end := t.skipSpace(t.value(0)); end != len(text) {
		t.malformed(end)
	}
}

func (t *tape) malformed(pos int) { fail("state is not JSON at byte %d", pos) }

// at returns 0 beyond the end.
func (t *tape) at(pos int) byte {
	if pos < len(t.text) {
		return t.text[pos]
	}
	return 0
}

func (t *tape) skipSpace(pos int) int {
	for pos < len(t.text) {
		if c := t.text[pos]; c > ' ' || c != ' ' && c != '\n' && c != '\t' && c != '\r' {
			break
		}
		pos++
	}
	return pos
}

// value reads one value, and returns the position after it.
func (t *tape) value(pos int) int {
	pos = t.skipSpace(pos)
	switch t.at(pos) {
	case '"':
		return t.string(pos + 1)
	case '[':
		return t.container(pos, tokenArray, ']')
	case '{':
		return t.container(pos, tokenObject, '}')
	case 'n':
		return t.word(pos, "null", token{kind: tokenNull})
	case 't':
		return t.word(pos, "true", token{kind: tokenBool, a: 1})
	case 'f':
		return t.word(pos, "false", token{kind: tokenBool})
	}
	return t.number(pos)
}

func (t *tape) word(pos int, word string, value token) int {
	if !bytes.HasPrefix(t.text[pos:], []byte(word)) {
		t.malformed(pos)
	}
	t.tokens = append(t.tokens, value)
	return pos + len(word)
}

func (t *tape) number(start int) int {
	const safeDigits = 18 // fit an int64, whatever they are
	text, first := t.text, start
	if t.at(first) == '-' {
		first++
	}
	var n int64
	pos := first
	for ; pos < len(text) && text[pos]-'0' <= 9; pos++ {
		n = n*10 + int64(text[pos]-'0')
	}
	if pos == first {
		t.malformed(pos)
	}
	if c := t.at(pos); c == '.' || c|0x20 == 'e' {
		for c-'0' <= 9 || c == '.' || c|0x20 == 'e' || c == '+' || c == '-' {
			pos++
			c = t.at(pos)
		}
		t.tokens = append(t.tokens, token{kind: tokenFloat, a: uint32(start), b: uint32(pos)})
		return pos
	}
	if pos-first > safeDigits {
		t.tokens = append(t.tokens, token{kind: tokenBigInt, a: uint32(start), b: uint32(pos)})
		return pos
	}
	if first > start {
		n = -n
	}
	t.tokens = append(t.tokens, token{kind: tokenInt, a: uint32(n), b: uint32(n >> 32)})
	return pos
}

func (t *tape) container(start int, kind tokenKind, closer byte) int {
	// The renderer leaves uncounted the few levels in which no other value nests.
	const leafLevels = 3
	self := tokenID(len(t.tokens))
	t.tokens = append(t.tokens, token{})
	if t.open = append(t.open, self); len(t.open) > maxDepth+leafLevels {
		fail("state is nested deeper than %d levels", maxDepth)
	}
	var count, markerCount uint32
	lowest := noMarker
	pos := t.skipSpace(start + 1)
	for more := t.at(pos) != closer; more; count++ {
		if kind == tokenObject {
			var m marker
			if pos, m = t.key(pos); m != noMarker {
				if markerCount++; lowest == noMarker || m < lowest {
					lowest = m
				}
			}
		}
		pos = t.skipSpace(t.value(pos))
		if len(t.tokens) > maxTokens {
			check(errTooLarge)
		}
		if more = t.at(pos) == ','; more {
			pos++
		} else if t.at(pos) != closer {
			t.malformed(pos)
		}
	}
	t.tokens[self] = token{kind: kind, marker: lowest, a: uint32(start), b: count, end: tokenID(len(t.tokens))}
	t.open = t.open[:len(t.open)-1]
	if markerCount != 0 && markerCount != count {
		fail("the object at byte %d has both markers and other keys", start)
	}
	if lowest == markCycle {
		t.resolveCycle(self)
	}
	return pos + 1
}

func (t *tape) key(pos int) (int, marker) {
	if pos = t.skipSpace(pos); t.at(pos) != '"' {
		t.malformed(pos)
	}
	if pos = t.skipSpace(t.string(pos + 1)); t.at(pos) != ':' {
		t.malformed(pos)
	}
	return pos + 1, markerOf(t.span(tokenID(len(t.tokens) - 1)))
}

func (t *tape) resolveCycle(at tokenID) {
	up := t.int(t.need(at, "@cycle"))
	if up < 1 || up > int64(len(t.open)) {
		fail("@cycle leads outside the state")
	}
	if t.cycles == nil {
		t.cycles = map[tokenID]tokenID{}
	}
	t.cycles[at] = t.open[len(t.open)-int(up)]
}

// next returns the token after at and all that it contains.
func (t *tape) next(at tokenID) tokenID { return max(at+1, t.tokens[at].end) }

func (t *tape) span(at tokenID) []byte {
	token := &t.tokens[at]
	if token.escaped {
		return t.unescaped[token.a:token.b]
	}
	return t.text[token.a:token.b]
}

func (t *tape) expect(at tokenID, kind tokenKind, name string) *token {
	token := &t.tokens[at]
	if token.kind != kind {
		fail("a marker lacks %s where it needs one", name)
	}
	return token
}

func (t *tape) str(at tokenID) []byte {
	t.expect(at, tokenString, "a string")
	return t.span(at)
}

func (t *tape) int(at tokenID) int64 { return t.expect(at, tokenInt, "an integer").int() }

func (t *token) int() int64 { return int64(t.b)<<32 | int64(t.a) }

func (t *tape) array(at tokenID) (first tokenID, count int) {
	return at + 1, int(t.expect(at, tokenArray, "an array").b)
}

// member returns the value of an object's key, or 0.
func (t *tape) member(object tokenID, name string) tokenID {
	end := t.expect(object, tokenObject, "an object").end
	for key := object + 1; key < end; key = t.next(key + 1) {
		if string(t.span(key)) == name {
			return key + 1
		}
	}
	return 0
}

func (t *tape) need(object tokenID, name string) tokenID {
	value := t.member(object, name)
	if value == 0 {
		fail("a marker lacks its key %q", name)
	}
	return value
}

// isSet reports whether the object has the key, with a value other than false, 0 or null.
func (t *tape) isSet(object tokenID, name string) bool {
	return t.tokens[t.member(object, name)].a != 0
}
