package tojson

import (
	"bytes"
	"slices"
	"unicode/utf16"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontext"
	"pgjsonb-storaged/codec/pickle"
)

// quote writes a JSON string. It reports false, having written nothing, for
// text that JSONB refuses.
func (r *Renderer) quote(text []byte) bool {
	const chunk, widest = 4096, len(`\u0001`)
	r.reserve(len(text))
	if jsontext.IsPlainASCII(text) {
		r.out = append(r.out, '"')
		r.out = append(r.out, text...)
		r.out = append(r.out, '"')
		return true
	}
	out, state := append(r.out, '"'), uint64(jsontext.TextWhole)
	for len(text) > 0 && state != jsontext.TextRefused {
		part := text[:min(len(text), chunk)]
		text = text[len(part):]
		out = slices.Grow(out, widest*len(part)+len(jsontext.EscapeBuffer{}))
		var size int
		size, state = jsontext.Escape(out[len(out):cap(out)], part, state)
		out = out[:len(out)+size]
		if len(out) > r.limit {
			bounds.Check(bounds.ErrTooLarge)
		}
	}
	if state == jsontext.TextWhole {
		r.out = append(out, '"')
	}
	return state == jsontext.TextWhole
}

// isMarkedString reports whether a string was written with a marker.
func (r *Renderer) isMarkedString(id graph.NodeID) bool {
	n := &r.Nodes[id]
	return n.TextEnd != 0 && r.out[n.TextStart] != '"'
}

// string writes a str of either Python.
func (r *Renderer) string(id graph.NodeID) {
	switch {
	case (r.Nodes[id].Size < shortString || bytes.IndexByte(r.Data(id), 0) < 0) && r.quote(r.Data(id)):
	case r.Kind(id) == graph.KindString:
		r.base64(`{"@b":"`, r.Data(id))
	default:
		r.strMarker(r.Data(id))
	}
}

// text writes a key or a name, which must be a JSON string and cannot be a marker.
func (r *Renderer) text(id graph.NodeID) {
	n := &r.Nodes[id]
	if n.TextEnd != 0 && r.IsString(id) && !r.isMarkedString(id) {
		r.reserve(int(n.TextEnd - n.TextStart))
		r.out = append(r.out, r.out[n.TextStart:n.TextEnd]...)
		return
	}
	start := len(r.out)
	if !r.IsString(id) || !r.quote(r.Data(id)) {
		bounds.Fail("a name is not text")
	}
	n.Rendered, n.TextStart, n.TextEnd = true, uint32(start), uint32(len(r.out))
}

// strMarker writes text as its runs, with the code of each NUL or surrogate between them.
func (r *Renderer) strMarker(text []byte) {
	r.raw(`{"@str":[`)
	for more := true; more; {
		var run []byte
		run, text, more = bytes.Cut(text, []byte{0})
		if len(run) > 0 && r.quote(run) {
			r.raw(",")
		} else {
			r.splitSurrogates(run)
		}
		r.reserve(0)
		if more {
			r.raw("0,")
		}
	}
	r.out = append(r.out[:len(r.out)-1], "]}"...)
}

func (r *Renderer) splitSurrogates(text []byte) {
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
				bounds.Fail("text is not UTF-8")
			}
		}
		r.raw(",")
		text = text[size:]
	}
}
