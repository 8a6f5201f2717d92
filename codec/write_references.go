package codec

import (
	"bytes"

	"pgjsonb-storaged/codec/pickle"
)

func (w *writer) persistentID(id tokenID) {
	if w.tokens[id].kind == tokenString && w.flag(false, w.peek() == pickle.PersID) {
		w.lineOp(pickle.PersID, w.span(id))
		return
	}
	w.value(id)
	w.op(pickle.BinPersID)
}

func (w *writer) reference(at tokenID) {
	oid, class := w.referenceParts(at)
	var database tokenID
	var weak bool
	if uint64(w.tokens[at].count()) > 1+bit(class != 0) {
		database, weak = w.member(at, "@db"), w.isSet(at, "@weak")
	}
	switch {
	case weak:
		w.taggedReference("w", 1+int(bit(database != 0)), func() {
			w.bytesAt(siteOID, oid, decodeOID)
			if database != 0 {
				w.value(database)
			}
		})
	case database != 0 && class == 0:
		w.taggedReference("n", 2, func() {
			w.value(database)
			w.bytesAt(siteOID, oid, decodeOID)
		})
	case database != 0:
		w.taggedReference("m", 3, func() {
			w.value(database)
			w.bytesAt(siteOID, oid, decodeOID)
			w.referenceClass(at, class)
		})
	case class != 0:
		w.tuple(0, siteReference, 2, func() {
			w.bytesAt(siteOID, oid, decodeOID)
			w.referenceClass(at, class)
		})
	case w.flag(false, w.peek() == pickle.PersID):
		w.lineOp(pickle.PersID, w.decoded(oid, decodeOID))
		return
	default:
		w.bytesAt(siteOID, oid, decodeOID)
	}
	w.op(pickle.BinPersID)
}

// referenceParts returns the values of @ref and @of. It first tries the usual
// two members, in the renderer's order and in JSONB's.
func (w *writer) referenceParts(at tokenID) (oid, class tokenID) {
	if w.tokens[at].count() == 2 && w.tokens[at+2].kind == tokenString {
		switch first, second := w.span(at+1), w.span(at+3); {
		case string(first) == "@ref" && string(second) == "@of":
			return at + 2, at + 4
		case string(first) == "@of" && string(second) == "@ref":
			return at + 4, at + 2
		}
	}
	return w.need(at, "@ref"), w.member(at, "@of")
}

// taggedReference writes [tag, (args…)].
func (w *writer) taggedReference(tag string, count int, args func()) {
	if w.recalled(0) {
		return
	}
	tagged := false
	w.collect(0, &listOps, 2, func() {
		if tagged {
			w.tuple(0, siteReference, count, args)
		} else {
			w.name(tag)
			tagged = true
		}
	})
}

// referenceClass splits "module.Class". The form counts the dots in the name of a nested class.
func (w *writer) referenceClass(reference, class tokenID) {
	if w.tokens[class].kind != tokenString {
		w.value(class)
		return
	}
	if dots := w.form(reference, 0); dots != 0 {
		w.globalEntry(w.splitClass(w.span(class), dots))
		return
	}
	s := &w.seen
	if s.ofToken[class] == 0 {
		if s.lastDotted != 0 && bytes.Equal(w.span(class), w.span(s.lastDotted)) {
			s.ofToken[class] = s.ofToken[s.lastDotted]
		} else {
			s.ofToken[class], s.lastDotted = w.splitClass(w.span(class), 0), class
		}
	}
	w.globalEntry(s.ofToken[class])
}

func (w *writer) splitClass(dotted []byte, dots form) seenID {
	dot := bytes.LastIndexByte(dotted, '.')
	for ; dots > 0 && dot >= 0; dots-- {
		dot = bytes.LastIndexByte(dotted[:dot], '.')
	}
	if dot < 0 {
		fail("@of is not module.Class")
	}
	return findGlobal(&w.seen, dotted[:dot], dotted[dot+1:])
}
