package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math/big"
	"unicode/utf8"

	"pgjsonb-storaged/codec/pickle"
)

// marked writes the value that a JSON object with markers stands for.
func (w *writer) marked(at tokenID, m marker) {
	switch m {
	case markRef:
		w.reference(at)
	case markTuple:
		w.tupleOf(at, siteTuple, w.only(at, "@t"))
	case markClass:
		w.classOrInstance(at)
	case markReduce:
		w.reduce(at, w.only(at, "@reduce"))
	case markPairs, markKeys, markChildren:
		w.btree(at)
	case markDict:
		w.pairDict(at)
	case markSet:
		w.set(at, w.need(at, "@set"), "set")
	case markFrozenSet:
		w.set(at, w.need(at, "@fset"), "frozenset")
	case markDateTime, markDate, markTime:
		w.temporal(at, m)
	case markTimeDelta:
		w.call(at, "datetime", "timedelta", 3, func() { w.exactly(3, w.need(at, "@td")) })
	case markDecimal:
		w.call(at, "decimal", "Decimal", 1, func() { w.text(siteText, w.str(w.need(at, "@dec"))) })
	case markUUID:
		w.uuid(at)
	case markBytes:
		text := w.only(at, "@b")
		w.bytesAt(siteBytes, text, decodeBase64)
		w.seen.ofToken[at] = w.seen.ofToken[text]
	case markByteArray:
		w.byteArray(at)
	case markPieces:
		w.text(siteText, w.pieces(w.only(at, "@str")))
	case markBigInt:
		w.decimal(w.str(w.need(at, "@bi")))
	case markFloat:
		w.specialFloat(w.str(w.need(at, "@f")))
	case markExtension:
		w.out = appendExtension(w.out, w.int(w.need(at, "@ext")))
	case markPersistentID:
		w.persistentID(w.need(at, "@pid"))
	case markCycle:
		w.value(w.cycles[at])
	case markSame:
		if !w.recalled(0) {
			fail("only the layout says what @same stands for")
		}
	default:
		fail("the marker %s cannot stand alone", w.span(at+1))
	}
}

func (w *writer) exactly(count int, array tokenID) {
	if _, found := w.array(array); found != count {
		fail("a marker has %d values where it needs %d", found, count)
	}
	w.values(array)
}

func decodeBase64(dst, text []byte) ([]byte, error) {
	return base64.StdEncoding.AppendDecode(dst, text)
}

func decodeOID(dst, text []byte) ([]byte, error) {
	if len(text) != 2*oidSize {
		return nil, errors.New("@ref is not 16 hexadecimal digits")
	}
	return hex.AppendDecode(dst, text)
}

// decoded returns the bytes that a JSON string spells. They last as long as the tape.
func (w *writer) decoded(at tokenID, decode func(dst, text []byte) ([]byte, error)) []byte {
	start := len(w.seen.arena)
	arena, err := decode(w.seen.arena, w.str(at))
	check(err)
	w.seen.arena = arena
	return arena[start:]
}

func (w *writer) pieces(array tokenID) []byte {
	start, text := len(w.seen.arena), w.seen.arena
	piece, count := w.array(array)
	for ; count > 0; piece, count = piece+1, count-1 {
		if w.tokens[piece].kind == tokenString {
			text = append(text, w.span(piece)...)
		} else if code := w.int(piece); code >= 0 && code <= utf8.MaxRune {
			text = pickle.AppendRune(text, rune(code))
		} else {
			fail("@str holds %d, which is no character", code)
		}
	}
	w.seen.arena = text
	return text[start:]
}

func (w *writer) byteArray(at tokenID) {
	if w.recalled(at) {
		return
	}
	data := w.decoded(w.need(at, "@ba"), decodeBase64)
	if w.flag(w.protocol >= 5, true) {
		w.counted(pickle.ByteArray8, data)
	} else {
		w.builtin("bytearray")
		w.tuple(0, siteArgs, 1, func() { w.bytes(siteBytes, data) })
		w.op(pickle.Reduce)
	}
	w.put(at, siteObject)
}

// call writes module.name(args…).
func (w *writer) call(self tokenID, module, name string, count int, args func()) {
	if !w.recalled(self) {
		w.global(module, name)
		w.tuple(0, siteArgs, count, args)
		w.finishObject(self, pickle.Reduce)
	}
}

func (w *writer) finishObject(self tokenID, op pickle.Op) {
	w.op(op)
	if w.memoOf[self] != 0 {
		w.discard(self, 1, false)
	} else {
		w.put(self, siteObject)
	}
}

// A recipe says how to make an object. The callable is a token, or else class.
type recipe struct {
	class                    seenID
	callable, args, keywords tokenID
	isNew                    bool
}

// class returns the entry of a [module, name].
func (w *writer) class(names tokenID) seenID {
	if w.seen.ofToken[names] == 0 {
		first, count := w.array(names)
		if count != 2 {
			fail("@cls is not [module, name]")
		}
		s, module, name := &w.seen, w.str(first), w.str(first+1)
		if last := s.lastNames; last != 0 && bytes.Equal(name, w.span(last+2)) && bytes.Equal(module, w.span(last+1)) {
			s.ofToken[names] = s.ofToken[last]
		} else {
			s.ofToken[names], s.lastNames = findGlobal(s, module, name), names
		}
	}
	return w.seen.ofToken[names]
}

func (w *writer) classOrInstance(at tokenID) {
	if w.tokens[at].count() == 1 {
		w.seen.ofToken[at] = w.class(at + 2)
		w.globalEntry(w.seen.ofToken[at])
		return
	}
	if w.recalled(at) {
		return
	}
	r := recipe{isNew: true}
	var appends, items, state tokenID
	for key := at + 1; key < w.tokens[at].end; key = w.next(key + 1) {
		switch value := key + 1; string(w.span(key)) {
		case "@cls":
			r.class = w.class(value)
		case "@s":
			state = value
		case "@args":
			r.args = value
		case "@kwargs":
			r.keywords = value
		case "@appends":
			appends = value
		case "@items":
			items = value
		}
	}
	if state == 0 {
		fail("an instance lacks its key \"@s\"")
	}
	w.construct(at, r)
	w.additions(appends, items, state)
}

func (w *writer) reduce(at, body tokenID) {
	if w.recalled(at) {
		return
	}
	r := recipe{callable: w.need(body, "callable"), args: w.need(body, "args")}
	if w.tokens[body].count() == 2 {
		w.construct(at, r)
		return
	}
	r.keywords, r.isNew = w.member(body, "kwargs"), w.isSet(body, "newobj")
	w.construct(at, r)
	w.additions(w.member(body, "appends"), w.member(body, "items"), w.member(body, "state"))
}

func (w *writer) construct(at tokenID, r recipe) {
	var f form
	if r.isNew {
		f = w.form(at, w.instance)
		w.instance = f
	} else {
		f = w.form(at, formPlain)
	}
	switch f {
	case formReconstructor:
		w.renamed("copyreg", "copy_reg", "_reconstructor")
		w.tuple(0, siteArgs, 3, func() {
			w.callable(r)
			w.builtin("object")
			w.op(pickle.None)
		})
		w.finishObject(at, pickle.Reduce)
	case formObj, formInst:
		w.classicInstance(at, r, f)
	default:
		w.callable(r)
		if r.args == 0 {
			w.tuple(0, siteArgs, 0, func() {})
		} else {
			w.value(r.args)
		}
		op := pickle.Reduce
		if r.keywords != 0 {
			w.value(r.keywords)
			op = pickle.NewObjEx
		} else if r.isNew {
			op = pickle.NewObj
		}
		w.finishObject(at, op)
	}
}

func (w *writer) callable(r recipe) {
	if r.callable != 0 {
		w.value(r.callable)
	} else {
		w.globalEntry(r.class)
	}
}

// classicInstance writes an instance of a Python 2 class that is not an object.
func (w *writer) classicInstance(at tokenID, r recipe, f form) {
	w.op(pickle.Mark)
	if f == formObj {
		w.callable(r)
	}
	if r.args != 0 {
		w.values(w.need(r.args, "@t"))
	}
	if f == formObj {
		w.finishObject(at, pickle.Obj)
		return
	}
	if r.callable != 0 {
		r.class = w.class(w.need(r.callable, "@cls"))
	}
	w.lineOp(pickle.Inst, w.seen.values[r.class].key)
	w.put(at, siteObject)
}

func (w *writer) additions(appends, items, state tokenID) {
	if appends != 0 {
		next, count := w.array(appends)
		w.fill(&listOps, count, false, func() { next = w.value(next) })
	}
	if items != 0 {
		next, count := w.array(items)
		w.fill(&dictOps, count, false, func() { next = w.pair(next) })
	}
	if state != 0 {
		w.value(state)
		w.op(pickle.Build)
	}
}

func (w *writer) uuid(at tokenID) {
	if w.recalled(at) {
		return
	}
	value, err := hex.AppendDecode(nil, bytes.ReplaceAll(w.str(w.need(at, "@uuid")), []byte("-"), nil))
	if err != nil || len(value) != 16 {
		fail("@uuid is not a UUID")
	}
	w.construct(at, recipe{class: findGlobal(&w.seen, "uuid", "UUID"), isNew: true})
	if !w.recalled(0) {
		w.collect(0, &dictOps, 1, func() {
			w.text(siteKey, []byte("int"))
			w.bigInteger(new(big.Int).SetBytes(value))
		})
	}
	w.op(pickle.Build)
}
