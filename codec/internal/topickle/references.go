package topickle

import (
	"bytes"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

func (w *Writer) persistentID(id jsontape.TokenID) {
	if w.Tokens[id].Kind == jsontape.TokenString && w.flag(false, w.peek() == pickle.PersID) {
		w.lineOp(pickle.PersID, w.Span(id))
		return
	}
	w.value(id)
	w.op(pickle.BinPersID)
}

func (w *Writer) reference(at jsontape.TokenID) {
	oid, class := w.referenceParts(at)
	var database jsontape.TokenID
	var weak bool
	if uint64(w.Tokens[at].Count()) > 1+bit(class != 0) {
		database, weak = w.Member(at, "@db"), w.IsSet(at, "@weak")
	}
	switch {
	case weak:
		w.taggedReference("w", 1+int(bit(database != 0)), func() {
			w.bytesAt(positionOID, oid, decodeOID)
			if database != 0 {
				w.value(database)
			}
		})
	case database != 0 && class == 0:
		w.taggedReference("n", 2, func() {
			w.value(database)
			w.bytesAt(positionOID, oid, decodeOID)
		})
	case database != 0:
		w.taggedReference("m", 3, func() {
			w.value(database)
			w.bytesAt(positionOID, oid, decodeOID)
			w.referenceClass(at, class)
		})
	case class != 0:
		w.tuple(0, positionReference, 2, func() {
			w.bytesAt(positionOID, oid, decodeOID)
			w.referenceClass(at, class)
		})
	case w.flag(false, w.peek() == pickle.PersID):
		w.lineOp(pickle.PersID, w.decoded(oid, decodeOID))
		return
	default:
		w.bytesAt(positionOID, oid, decodeOID)
	}
	w.op(pickle.BinPersID)
}

// referenceParts returns the values of @ref and @of. It first tries the usual
// two members, in the renderer's order and in JSONB's.
func (w *Writer) referenceParts(at jsontape.TokenID) (oid, class jsontape.TokenID) {
	if w.Tokens[at].Count() == 2 && w.Tokens[at+2].Kind == jsontape.TokenString {
		switch first, second := w.Span(at+1), w.Span(at+3); {
		case string(first) == "@ref" && string(second) == "@of":
			return at + 2, at + 4
		case string(first) == "@of" && string(second) == "@ref":
			return at + 4, at + 2
		}
	}
	return w.Require(at, "@ref"), w.Member(at, "@of")
}

// taggedReference writes [tag, (args…)].
func (w *Writer) taggedReference(tag string, count int, args func()) {
	if w.wroteGet(0) {
		return
	}
	tagged := false
	w.collect(0, &listOps, 2, func() {
		if tagged {
			w.tuple(0, positionReference, count, args)
		} else {
			w.name(tag)
			tagged = true
		}
	})
}

// referenceClass splits "module.Class". The form counts the dots in the name of a nested class.
func (w *Writer) referenceClass(reference, class jsontape.TokenID) {
	if w.Tokens[class].Kind != jsontape.TokenString {
		w.value(class)
		return
	}
	if dots := w.form(reference, 0); dots != 0 {
		w.globalEntry(w.splitClass(w.Span(class), dots))
		return
	}
	s := &w.seen
	if s.ofToken[class] == 0 {
		if s.lastDotted != 0 && bytes.Equal(w.Span(class), w.Span(s.lastDotted)) {
			s.ofToken[class] = s.ofToken[s.lastDotted]
		} else {
			s.ofToken[class], s.lastDotted = w.splitClass(w.Span(class), 0), class
		}
	}
	w.globalEntry(s.ofToken[class])
}

func (w *Writer) splitClass(dotted []byte, dots Form) seenID {
	dot := bytes.LastIndexByte(dotted, '.')
	for ; dots > 0 && dot >= 0; dots-- {
		dot = bytes.LastIndexByte(dotted[:dot], '.')
	}
	if dot < 0 {
		bounds.Fail("@of is not module.Class")
	}
	return findGlobal(&w.seen, dotted[:dot], dotted[dot+1:])
}
