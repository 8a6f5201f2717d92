package topickle

import (
	"encoding/binary"
	"strconv"

	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// tryGet chooses whether the next value is taken from the memo. If so, it writes
// the GET and returns the id. Otherwise it returns 0, and the caller writes the
// value. It must be called exactly once for each value that pickle can memoize.
func (w *Writer) tryGet(predicted memoID) memoID {
	if w.fastReplay && predicted == 0 && w.run >= lookupChoices {
		w.run -= lookupChoices
		return 0
	}
	var observed memoID
	w.ownsMark = false
	switch l := w.peekOpener(); {
	case l == nil:
	case l.Wraps > 0:
		l.Wraps--
	case l.Closer == 0:
		observed = memoID(l.Number) + 1
	default:
		w.ownsMark = true
	}
	id := w.choose(predicted, observed)
	if id != 0 {
		w.memoOp(id-1, pickle.Get, pickle.BinGet, pickle.LongBinGet)
	}
	return id
}

// wroteGet calls tryGet for the value at a token, and reports whether that wrote
// it. self is 0 for a value that has no token.
func (w *Writer) wroteGet(self jsontape.TokenID) bool { return w.tryGet(memoID(w.memoOf[self])) != 0 }

// put memoizes the value just written, if the pickler did.
func (w *Writer) put(self jsontape.TokenID, where position) memoID {
	if w.canFastPut(where) && w.fastMemoOp(w.nextMemo, pickle.BinPut, pickle.LongBinPut, putChoices) {
		return w.memoized(self, w.nextMemo)
	}
	op := w.peek()
	usual := where != positionEmptyTuple
	puts := w.flag(usual != w.skipsPut[where], graph.IsPut(op))
	w.skipsPut[where] = puts != usual
	if !puts {
		return 0
	}
	index := w.nextMemo
	if w.flag(w.protocol >= 4, op == pickle.Memoize) {
		w.op(pickle.Memoize)
	} else {
		var observed uint32
		if w.learning {
			observed = graph.MemoIndex(op, w.peekArg())
		}
		index = w.choose(index, uint64(observed))
		w.memoOp(index, pickle.Put, pickle.BinPut, pickle.LongBinPut)
	}
	return w.memoized(self, index)
}

// memoized notes that the value at a token is in the memo under index.
func (w *Writer) memoized(self jsontape.TokenID, index uint64) memoID {
	w.nextMemo = index + 1
	if self != 0 {
		w.memoOf[self] = uint32(index + 1)
	}
	return index + 1
}

// memoOp writes a GET or a PUT, and chooses among its three opcodes.
func (w *Writer) memoOp(index uint64, text, short, long pickle.Op) {
	op := short
	if w.protocol == 0 {
		op = text
	} else if index > 0xff {
		op = long
	}
	switch w.chooseOp(op) {
	case short:
		w.out = append(w.out, byte(short), byte(index))
	case long:
		w.out = binary.LittleEndian.AppendUint32(append(w.out, byte(long)), uint32(index))
	default:
		w.out = append(strconv.AppendUint(append(w.out, byte(text)), index, 10), '\n')
	}
}
