package codec

import "bytes"

// A level is a container that is being read.
type level struct {
	self           tokenID
	count, markers uint32
	closer         byte // 0 at the top
	marker         marker
}

// read parses JSON in one loop, with its place in local variables: this is half of what a load costs.
func (t *tape) read(text []byte) {
	if len(text) > maxRecord {
		check(errTooLarge)
	}
	t.text, t.unescaped, t.open, t.cycles = text, t.unescaped[:0], t.open[:0], nil
	tokens, pos := append(t.tokens[:0], token{}), 0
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
		if in.closer == ']' && (c-'0' <= 9 || c == '[' && charAt(text, pos+1)-'0' <= 9) {
			var count uint32
			tokens, pos, count = commonItems(text, pos, tokens)
			in.count += count
			c, pos = skipSpace(text, pos)
		}
		if len(tokens) > maxTokens {
			check(errTooLarge)
		}
		tokens = append(tokens, token{})
		value := &tokens[len(tokens)-1]
		switch {
		case c == '"':
			if end := plainEnd(text, pos+1); charAt(text, end) == '"' {
				value.kind, value.a, value.b = tokenString, uint32(pos+1), uint32(end)
				pos = end + 1
			} else {
				value.kind, value.escaped, value.a = tokenString, true, uint32(len(t.unescaped))
				pos = t.unescape(pos + 1)
				value.b = uint32(len(t.unescaped))
			}
			if isKey {
				pos, isKey = t.endKey(pos, value, &in), false
				continue
			}
		case isKey:
			t.malformed(pos)
		case c-'0' <= 9:
			n, end := readDigits(text, pos)
			if c = charAt(text, end); end-pos > safeDigits || c == '.' || c|0x20 == 'e' {
				*value, end = t.number(pos)
			} else {
				value.kind, value.a, value.b = tokenInt, uint32(n), uint32(n>>32)
			}
			pos = end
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
			// The renderer leaves uncounted the few levels in which no other value nests.
			const leafLevels = 3
			if t.open = append(t.open, in); len(t.open) > maxDepth+leafLevels {
				fail("%w: state is nested deeper than %d levels", errTooLarge, maxDepth)
			}
			in, isKey = level{self: tokenID(len(tokens) - 1), closer: closer}, c == '{'
			continue
		default:
			*value, pos = t.word(pos)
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
			container.b, container.end, container.marker = in.count, tokenID(len(tokens)), in.marker
			if in.markers != 0 && (in.markers != in.count || in.marker == markCycle) {
				t.tokens = tokens
				t.endOddObject(in)
			}
			in, t.open = t.open[len(t.open)-1], t.open[:len(t.open)-1]
		}
		isKey = in.closer == '}'
	}
}

// commonItems is a short cut through the items of an array, for as long as they
// are natural numbers or pairs of them, with a comma after.
func commonItems(text []byte, pos int, tokens []token) (_ []token, end int, count uint32) {
	// With this much text left, no index below goes past its end.
	const margin = 2*longestCommonInt + len("[, ], ")
	for ; pos+margin < len(text) && len(tokens) < maxTokens; count++ {
		if text[pos] != '[' {
			n, next := commonInt(text, pos)
			if next == pos || text[next] != ',' {
				break
			}
			tokens, pos = append(tokens, token{}), next+1
			item := &tokens[len(tokens)-1]
			item.kind, item.a, item.b = tokenInt, uint32(n), uint32(n>>32)
		} else {
			key, comma := commonInt(text, pos+1)
			if comma == pos+1 || text[comma] != ',' {
				break
			}
			second := comma + 1
			if text[second] == ' ' {
				second++
			}
			value, next := commonInt(text, second)
			if next == second || text[next] != ']' || text[next+1] != ',' {
				break
			}
			tokens = append(tokens, token{}, token{}, token{})
			pair := (*[3]token)(tokens[len(tokens)-3:])
			pair[0].kind, pair[0].a, pair[0].b, pair[0].end = tokenArray, uint32(pos), 2, tokenID(len(tokens))
			pair[1].kind, pair[1].a, pair[1].b = tokenInt, uint32(key), uint32(key>>32)
			pair[2].kind, pair[2].a, pair[2].b = tokenInt, uint32(value), uint32(value>>32)
			pos = next + 2
		}
		if text[pos] == ' ' {
			pos++
		}
	}
	return tokens, pos, count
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

// word reads a value that begins with a letter or a minus.
func (t *tape) word(pos int) (token, int) {
	switch rest := t.text[pos:]; {
	case bytes.HasPrefix(rest, []byte("null")):
		return token{kind: tokenNull}, pos + len("null")
	case bytes.HasPrefix(rest, []byte("false")):
		return token{kind: tokenBool}, pos + len("false")
	case bytes.HasPrefix(rest, []byte("true")):
		return token{kind: tokenBool, a: 1}, pos + len("true")
	}
	return t.number(pos)
}

// endKey notes whether a key is a marker, and passes its colon.
func (t *tape) endKey(pos int, key *token, in *level) int {
	if m := markerOf(t.spanOf(key)); m != noMarker {
		if in.markers++; in.marker == noMarker || m < in.marker {
			in.marker = m
		}
	}
	c, pos := skipSpace(t.text, pos)
	if c != ':' {
		t.malformed(pos)
	}
	return pos + 1
}

// endOddObject refuses an object that is only partly markers, and finds what a @cycle stands for.
func (t *tape) endOddObject(in level) {
	if in.markers != in.count {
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
