package topickle

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math/big"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// marked writes the value that a JSON object with markers stands for.
func (w *Writer) marked(at jsontape.TokenID, m jsontape.Marker) {
	switch m {
	case jsontape.MarkRef:
		w.reference(at)
	case jsontape.MarkTuple:
		w.tupleOf(at, positionTuple, w.MarkerValue(at, "@t"))
	case jsontape.MarkClass:
		w.classOrInstance(at)
	case jsontape.MarkReduce:
		w.reduce(at, w.MarkerValue(at, "@reduce"))
	case jsontape.MarkPairs, jsontape.MarkKeys, jsontape.MarkChildren:
		w.btree(at)
	case jsontape.MarkDict:
		w.pairDict(at)
	case jsontape.MarkSet:
		w.set(at, w.Require(at, "@set"), "set")
	case jsontape.MarkFrozenSet:
		w.set(at, w.Require(at, "@fset"), "frozenset")
	case jsontape.MarkDateTime, jsontape.MarkDate, jsontape.MarkTime:
		w.temporal(at, m)
	case jsontape.MarkTimeDelta:
		w.call(at, "datetime", "timedelta", 3, func() { w.exactly(3, w.Require(at, "@td")) })
	case jsontape.MarkDecimal:
		w.call(at, "decimal", "Decimal", 1, func() { w.text(positionText, w.Str(w.Require(at, "@dec"))) })
	case jsontape.MarkUUID:
		w.uuid(at)
	case jsontape.MarkBytes:
		text := w.MarkerValue(at, "@b")
		w.bytesAt(positionBytes, text, decodeBase64)
		w.seen.ofToken[at] = w.seen.ofToken[text]
	case jsontape.MarkByteArray:
		w.byteArray(at)
	case jsontape.MarkStr:
		w.text(positionText, w.joinStr(w.MarkerValue(at, "@str")))
	case jsontape.MarkBigInt:
		w.decimal(w.Str(w.Require(at, "@bi")))
	case jsontape.MarkFloat:
		w.specialFloat(w.Str(w.Require(at, "@f")))
	case jsontape.MarkExtension:
		w.out = AppendExtension(w.out, w.Int(w.Require(at, "@ext")))
	case jsontape.MarkPersistentID:
		w.persistentID(w.Require(at, "@pid"))
	case jsontape.MarkCycle:
		w.value(w.Cycles[at])
	case jsontape.MarkSame:
		if !w.wroteGet(0) {
			bounds.Fail("only the layout says what @same stands for")
		}
	default:
		bounds.Fail("the marker %s cannot stand alone", w.Span(at+1))
	}
}

// exactly writes the items of an array that must have count of them.
func (w *Writer) exactly(count int, array jsontape.TokenID) {
	if _, found := w.Array(array); found != count {
		bounds.Fail("a marker has %d values where it needs %d", found, count)
	}
	w.values(array)
}

func decodeBase64(dst, text []byte) ([]byte, error) {
	return base64.StdEncoding.AppendDecode(dst, text)
}

func decodeOID(dst, text []byte) ([]byte, error) {
	if len(text) != 2*graph.OIDSize {
		return nil, errors.New("@ref is not 16 hexadecimal digits")
	}
	return hex.AppendDecode(dst, text)
}

// decoded returns the bytes that a JSON string spells. They last as long as the tape.
func (w *Writer) decoded(at jsontape.TokenID, decode func(dst, text []byte) ([]byte, error)) []byte {
	start := len(w.seen.arena)
	arena, err := decode(w.seen.arena, w.Str(at))
	bounds.Check(err)
	w.seen.arena = arena
	return arena[start:]
}

// joinStr returns the text that the runs and codes of a @str stand for.
func (w *Writer) joinStr(array jsontape.TokenID) []byte {
	start, text := len(w.seen.arena), w.seen.arena
	piece, count := w.Array(array)
	for ; count > 0; piece, count = piece+1, count-1 {
		if w.Tokens[piece].Kind == jsontape.TokenString {
			text = append(text, w.Span(piece)...)
		} else if code := w.Int(piece); code >= 0 && code <= utf8.MaxRune {
			text = pickle.AppendRune(text, rune(code))
		} else {
			bounds.Fail("@str holds %d, which is no character", code)
		}
	}
	w.seen.arena = text
	return text[start:]
}

func (w *Writer) byteArray(at jsontape.TokenID) {
	if w.wroteGet(at) {
		return
	}
	data := w.decoded(w.Require(at, "@ba"), decodeBase64)
	if w.flag(w.protocol >= 5, true) {
		w.counted(pickle.ByteArray8, data)
	} else {
		w.builtin("bytearray")
		w.tuple(0, positionArgs, 1, func() { w.bytes(positionBytes, data) })
		w.op(pickle.Reduce)
	}
	w.put(at, positionObject)
}

// call writes module.name(args…).
func (w *Writer) call(self jsontape.TokenID, module, name string, count int, args func()) {
	if !w.wroteGet(self) {
		w.global(module, name)
		w.tuple(0, positionArgs, count, args)
		w.finishObject(self, pickle.Reduce)
	}
}

// finishObject writes the opcode that makes an object, and memoizes the object.
func (w *Writer) finishObject(self jsontape.TokenID, op pickle.Op) {
	w.op(op)
	if w.memoOf[self] != 0 {
		w.discard(self, 1, false)
	} else {
		w.put(self, positionObject)
	}
}

// A recipe says how to make an object. The callable is a token, or else class.
type recipe struct {
	class                    seenID
	callable, args, keywords jsontape.TokenID
	isNew                    bool
}

// class returns the entry of a [module, name].
func (w *Writer) class(names jsontape.TokenID) seenID {
	if w.seen.ofToken[names] == 0 {
		first, count := w.Array(names)
		if count != 2 {
			bounds.Fail("@cls is not [module, name]")
		}
		s, module, name := &w.seen, w.Str(first), w.Str(first+1)
		if last := s.lastNames; last != 0 && bytes.Equal(name, w.Span(last+2)) && bytes.Equal(module, w.Span(last+1)) {
			s.ofToken[names] = s.ofToken[last]
		} else {
			s.ofToken[names], s.lastNames = findGlobal(s, module, name), names
		}
	}
	return w.seen.ofToken[names]
}

func (w *Writer) classOrInstance(at jsontape.TokenID) {
	if w.Tokens[at].Count() == 1 {
		w.seen.ofToken[at] = w.class(at + 2)
		w.globalEntry(w.seen.ofToken[at])
		return
	}
	if w.wroteGet(at) {
		return
	}
	r := recipe{isNew: true}
	var appends, items, state jsontape.TokenID
	for key := at + 1; key < w.Tokens[at].End; key = w.Next(key + 1) {
		switch value := key + 1; string(w.Span(key)) {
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
		bounds.Fail("an instance lacks its key \"@s\"")
	}
	w.construct(at, r)
	w.itemsAndState(appends, items, state)
}

func (w *Writer) reduce(at, body jsontape.TokenID) {
	if w.wroteGet(at) {
		return
	}
	r := recipe{callable: w.Require(body, "callable"), args: w.Require(body, "args")}
	if w.Tokens[body].Count() == 2 {
		w.construct(at, r)
		return
	}
	r.keywords, r.isNew = w.Member(body, "kwargs"), w.IsSet(body, "newobj")
	w.construct(at, r)
	w.itemsAndState(w.Member(body, "appends"), w.Member(body, "items"), w.Member(body, "state"))
}

// construct writes an object without its items and state.
func (w *Writer) construct(at jsontape.TokenID, r recipe) {
	var f Form
	if r.isNew {
		f = w.form(at, w.instance)
		w.instance = f
	} else {
		f = w.form(at, FormPlain)
	}
	switch f {
	case FormReconstructor:
		w.renamedGlobal("copyreg", "copy_reg", "_reconstructor")
		w.tuple(0, positionArgs, 3, func() {
			w.callable(r)
			w.builtin("object")
			w.op(pickle.None)
		})
		w.finishObject(at, pickle.Reduce)
	case FormObj, FormInst:
		w.classicInstance(at, r, f)
	default:
		w.callable(r)
		if r.args == 0 {
			w.tuple(0, positionArgs, 0, func() {})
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

func (w *Writer) callable(r recipe) {
	if r.callable != 0 {
		w.value(r.callable)
	} else {
		w.globalEntry(r.class)
	}
}

// classicInstance writes an instance of a Python 2 class that is not an object.
func (w *Writer) classicInstance(at jsontape.TokenID, r recipe, f Form) {
	w.op(pickle.Mark)
	if f == FormObj {
		w.callable(r)
	}
	if r.args != 0 {
		w.values(w.Require(r.args, "@t"))
	}
	if f == FormObj {
		w.finishObject(at, pickle.Obj)
		return
	}
	if r.callable != 0 {
		r.class = w.class(w.Require(r.callable, "@cls"))
	}
	w.lineOp(pickle.Inst, w.seen.values[r.class].key)
	w.put(at, positionObject)
}

func (w *Writer) itemsAndState(appends, items, state jsontape.TokenID) {
	if appends != 0 {
		next, count := w.Array(appends)
		w.fill(&listOps, count, false, func() { next = w.value(next) })
	}
	if items != 0 {
		next, count := w.Array(items)
		w.fill(&dictOps, count, false, func() { next = w.pair(next) })
	}
	if state != 0 {
		w.value(state)
		w.op(pickle.Build)
	}
}

func (w *Writer) uuid(at jsontape.TokenID) {
	if w.wroteGet(at) {
		return
	}
	value, err := hex.AppendDecode(nil, bytes.ReplaceAll(w.Str(w.Require(at, "@uuid")), []byte("-"), nil))
	if err != nil || len(value) != 16 {
		bounds.Fail("@uuid is not a UUID")
	}
	w.construct(at, recipe{class: findGlobal(&w.seen, "uuid", "UUID"), isNew: true})
	if !w.wroteGet(0) {
		w.collect(0, &dictOps, 1, func() {
			w.text(positionKey, []byte("int"))
			w.bigInteger(new(big.Int).SetBytes(value))
		})
	}
	w.op(pickle.Build)
}
