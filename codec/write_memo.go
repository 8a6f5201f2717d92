package codec

import (
	"encoding/binary"
	"strconv"

	"pgjsonb-storaged/codec/pickle"
)

// recall begins a value that pickle can memoize; each such value calls it once.
// If the value is in the memo, recall writes its GET and returns its id.
func (w *writer) recall(predicted memoID) memoID {
	if w.fastReplay && predicted == 0 && w.run >= lookupChoices {
		w.run -= lookupChoices
		return 0
	}
	var observed memoID
	w.ownsMark = false
	switch l := w.peekLead(); {
	case l == nil:
	case l.wraps > 0:
		l.wraps--
	case l.closer == 0:
		observed = memoID(l.number) + 1
	default:
		w.ownsMark = true
	}
	id := w.choose(predicted, observed)
	if id != 0 {
		w.memoOp(id-1, pickle.Get, pickle.BinGet, pickle.LongBinGet)
	}
	return id
}

// recalled is recall for the value at a token, or for one that has none.
func (w *writer) recalled(self tokenID) bool { return w.recall(memoID(w.memoOf[self])) != 0 }

func isPut(op pickle.Op) bool {
	return op == pickle.BinPut || op == pickle.LongBinPut || op == pickle.Memoize || op == pickle.Put
}

// put memoizes the value just written, if the pickler did.
func (w *writer) put(self tokenID, s site) memoID {
	if w.usualPut(s) && w.commonMemoOp(w.nextMemo, pickle.BinPut, pickle.LongBinPut, putChoices) {
		return w.memoized(self, w.nextMemo)
	}
	op := w.peek()
	usual := s != siteEmptyTuple
	puts := w.flag(usual != w.skipsPut[s], isPut(op))
	if w.skipsPut[s] = puts != usual; !puts {
		return 0
	}
	index := w.nextMemo
	if w.flag(w.protocol >= 4, op == pickle.Memoize) {
		w.op(pickle.Memoize)
	} else {
		var observed uint32
		if w.learning {
			observed = memoIndex(op, w.peekArg())
		}
		index = w.choose(index, uint64(observed))
		w.memoOp(index, pickle.Put, pickle.BinPut, pickle.LongBinPut)
	}
	return w.memoized(self, index)
}

func (w *writer) memoized(self tokenID, index uint64) memoID {
	w.nextMemo = index + 1
	if self != 0 {
		w.memoOf[self] = uint32(index + 1)
	}
	return index + 1
}

func (w *writer) memoOp(index uint64, text, short, long pickle.Op) {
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
