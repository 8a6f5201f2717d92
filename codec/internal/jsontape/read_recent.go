package jsontape

import (
	"bytes"
	"encoding/binary"

	"pgjsonb-storaged/codec/internal/bounds"
)

// A catalog's rows hold the same few classes and dates over and over. An item
// whose text is that of a recent object is not parsed again.
type recentObjects struct {
	classes, instances [8]recentObject
	found              recentObject // by findRecent
}

type recentObject struct {
	self       TokenID
	start, end uint32 // of its text
}

const (
	classOpening   = `{"@cls":`
	instancePrefix = 64  // an instance's slot is chosen by the eight bytes before this offset, which mostly lie in its state
	longestRecent  = 256 // bytes of text
)

func beginsWithClass(text []byte, pos int) bool {
	return pos+instancePrefix <= len(text) && hasWord(text, pos, classOpening)
}

func recentSlot(text []byte) uint64 {
	return binary.LittleEndian.Uint64(text) * 0x9e3779b97f4a7c15 >> 61
}

func (r *recentObjects) class(text []byte) *recentObject {
	return &r.classes[recentSlot(text[len(classOpening):])]
}

func (r *recentObjects) instance(text []byte) *recentObject {
	return &r.instances[recentSlot(text[instancePrefix-8:])]
}

// remember notes an object with @cls, whose text stops at end.
func (t *Tape) remember(self TokenID, object *Token, end int) {
	text, entry := t.text[object.a:end], recentObject{self, object.a, uint32(end)}
	switch {
	case len(text) > longestRecent || len(text) < len(classOpening)+8:
	case object.b == 1:
		*t.recent.class(text) = entry
	case len(text) >= instancePrefix:
		*t.recent.instance(text) = entry
	}
}

// findRecent reports whether a recent object stands at pos again, where beginsWithClass holds.
func (t *Tape) findRecent(pos int) bool {
	// What a @cycle means, and whether an object nests too deep, depend on where it stands.
	// A text long enough to pass the limit on tokens must be counted token by token.
	if t.NoFastPaths || t.Cycles != nil || len(t.open) > bounds.MaxDepth-longestRecent || len(t.text) > bounds.MaxTokens {
		return false
	}
	text := t.text[pos:]
	o := t.recent.class(text)
	if o.self == 0 || !bytes.HasPrefix(text, t.text[o.start:o.end]) {
		o = t.recent.instance(text)
		if o.self == 0 || !bytes.HasPrefix(text, t.text[o.start:o.end]) {
			return false
		}
	}
	t.recent.found = *o
	return true
}

// repeat puts what findRecent found in place of the last token, and returns the position after it.
func (t *Tape) repeat(tokens []Token, pos int) ([]Token, int) {
	o, self := &t.recent.found, TokenID(len(tokens)-1)
	end := pos + int(o.end-o.start)
	if tokens[o.self].b == 1 {
		tokens[self].Kind, tokens[self].a = TokenClass, uint32(o.self)
		return tokens, end
	}
	tokens = append(tokens[:self], tokens[o.self:tokens[o.self].End]...)
	for copies, i := tokens[self:], 0; i < len(copies); i++ {
		if c := &copies[i]; c.End != 0 {
			c.a, c.End = c.a+uint32(pos)-o.start, c.End+self-o.self
		}
	}
	return tokens, end
}
