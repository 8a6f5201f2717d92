package codec

import (
	"bytes"
	"unicode/utf16"

	"pgjsonb-storaged/codec/pickle"
)

// isMarkedString reports whether a string was written with a marker.
func (r *renderer) isMarkedString(id nodeID) bool {
	n := &r.nodes[id]
	return n.textEnd != 0 && r.out[n.textStart] != '"'
}

// string writes a str of either Python.
func (r *renderer) string(id nodeID) {
	switch {
	case (r.nodes[id].size < shortString || bytes.IndexByte(r.data(id), 0) < 0) && r.quote(r.data(id)):
	case r.kind(id) == kindString:
		r.base64(`{"@b":"`, r.data(id))
	default:
		r.pieces(r.data(id))
	}
}

// text writes a string that has no other spelling.
func (r *renderer) text(id nodeID) {
	n := &r.nodes[id]
	if n.textEnd != 0 && r.isString(id) && !r.isMarkedString(id) {
		r.reserve(int(n.textEnd - n.textStart))
		r.out = append(r.out, r.out[n.textStart:n.textEnd]...)
		return
	}
	start := len(r.out)
	if !r.isString(id) || !r.quote(r.data(id)) {
		fail("a name is not text")
	}
	n.rendered, n.textStart, n.textEnd = true, uint32(start), uint32(len(r.out))
}

// pieces writes text as its runs, with the code of each NUL or surrogate between them.
func (r *renderer) pieces(text []byte) {
	r.raw(`{"@str":[`)
	for more := true; more; {
		var run []byte
		run, text, more = bytes.Cut(text, []byte{0})
		if len(run) > 0 && r.quote(run) {
			r.raw(",")
		} else {
			r.surrogatePieces(run)
		}
		if r.reserve(0); more {
			r.raw("0,")
		}
	}
	r.out = append(r.out[:len(r.out)-1], "]}"...)
}

func (r *renderer) surrogatePieces(text []byte) {
	for len(text) > 0 {
		c, size := pickle.DecodeRune(text)
		if utf16.IsSurrogate(c) {
			r.int(int64(c))
			r.reserve(0)
		} else {
			for size+1 < len(text) && (text[size] != 0xed || text[size+1] < 0xa0) || size+1 == len(text) {
				size++
			}
			if !r.quote(text[:size]) {
				fail("text is not UTF-8")
			}
		}
		r.raw(",")
		text = text[size:]
	}
}
