package topickle

import (
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// textAt writes the JSON string at a token as a str.
func (w *Writer) textAt(where position, at jsontape.TokenID) {
	entry := w.seen.ofToken[at]
	if entry == 0 {
		entry = w.seen.find(seenText, w.Span(at))
		w.seen.ofToken[at] = entry
	}
	switch id := w.seen.values[entry].predicted(); {
	case id-1 <= 0xff && w.canFastShortGet(byte(id-1)):
		w.run -= getChoices
		w.out = append(w.out, byte(pickle.BinGet), byte(id-1))
	case id != 0 && w.fastGet(id):
	case id == 0 && w.fastString(where, pickle.BinUnicode, w.Span(at)):
		w.seen.written(entry, w.memoized(0, w.nextMemo))
	default:
		w.slowText(where, entry, w.Span(at))
	}
}

// text writes a str. The data must last as long as the tape.
func (w *Writer) text(where position, data []byte) {
	entry := w.seen.find(seenText, data)
	if w.seen.values[entry].predicted() == 0 && w.fastString(where, pickle.BinUnicode, data) {
		w.seen.written(entry, w.memoized(0, w.nextMemo))
		return
	}
	w.slowText(where, entry, data)
}

// slowText writes a str one choice at a time.
func (w *Writer) slowText(where position, entry seenID, data []byte) {
	if w.wroteGetOfEntry(entry) {
		return
	}
	op := pickle.BinUnicode
	switch {
	case w.usesStr[where]:
		op = w.strOp(len(data))
	case w.protocol == 0:
		op = pickle.Unicode
	case w.protocol >= 4 && len(data) <= 0xff:
		op = pickle.ShortBinUnicode
	}
	w.stringOp(where, w.chooseOp(op), data)
	w.seen.written(entry, w.put(0, where))
}

func (w *Writer) name(name string) { w.text(positionText, []byte(name)) }

func (w *Writer) strOp(size int) pickle.Op {
	switch {
	case w.protocol == 0:
		return pickle.String
	case size <= 0xff:
		return pickle.ShortBinString
	}
	return pickle.BinString
}

func (w *Writer) stringOp(where position, op pickle.Op, data []byte) {
	w.usesStr[where] = op == pickle.ShortBinString || op == pickle.BinString || op == pickle.String
	switch op {
	case pickle.String:
		w.out = append(pickle.AppendString(append(w.out, byte(op)), data), '\n')
	case pickle.Unicode:
		w.line(op, &w.escapeStyle, pickle.UnicodeStyles, func(dst []byte, style int) []byte {
			return pickle.AppendUnicode(dst, data, style)
		})
	default:
		w.counted(op, data)
	}
}

// bytes writes bytes, or a Python 2 str that is not text. The data must last as long as the tape.
func (w *Writer) bytes(where position, data []byte) {
	w.bytesEntry(where, w.seen.find(seenBytes, data), data)
}

// bytesAt writes the bytes that a JSON string spells.
func (w *Writer) bytesAt(where position, at jsontape.TokenID, decode func(dst, text []byte) ([]byte, error)) {
	entry := w.seen.ofToken[at]
	data := w.seen.values[entry].key
	if entry == 0 {
		data = w.decoded(at, decode)
		entry = w.seen.find(seenBytes, data)
		w.seen.ofToken[at] = entry
	}
	w.bytesEntry(where, entry, data)
}

func (w *Writer) bytesEntry(where position, entry seenID, data []byte) {
	if w.seen.values[entry].predicted() == 0 && w.protocol == 3 && len(data) <= 0xff && w.fastString(where, pickle.ShortBinBytes, data) {
		w.seen.written(entry, w.memoized(0, w.nextMemo))
		return
	}
	if w.wroteGetOfEntry(entry) {
		return
	}
	op := pickle.BinBytes
	switch {
	case w.usesStr[where]:
		op = w.strOp(len(data))
	case w.protocol < 3:
		op = pickle.Reduce
	case len(data) <= 0xff:
		op = pickle.ShortBinBytes
	}
	observed := w.peek()
	switch observed {
	case pickle.Global, pickle.Get, pickle.BinGet, pickle.LongBinGet:
		observed = pickle.Reduce
	}
	op = pickle.Op(w.choose(uint64(op), uint64(observed)))
	if op == pickle.Reduce {
		w.reducedBytes(data)
	} else {
		w.stringOp(where, op, data)
	}
	w.seen.written(entry, w.put(0, where))
}

// reducedBytes writes bytes as a call, for the protocols that have no opcode for
// them.
func (w *Writer) reducedBytes(data []byte) {
	if len(data) == 0 {
		w.builtin("bytes")
		w.tuple(0, positionArgs, 0, func() {})
	} else {
		w.global("_codecs", "encode")
		w.tuple(0, positionArgs, 2, func() {
			text := make([]byte, 0, 2*len(data))
			for _, b := range data {
				text = pickle.AppendRune(text, rune(b))
			}
			w.text(positionText, text)
			w.name("latin1")
		})
	}
	w.op(pickle.Reduce)
}
