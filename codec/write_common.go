package codec

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/pickle"
)

// These are short cuts through the commonest runs of choices, for when all of
// them go as predicted. Each must write what the long way would, and count as
// many choices; testdata/version1.jsonl holds them to it.

// agrees reports whether out, the output and more, is what the next choices
// give. If so it becomes the output.
func (w *writer) agrees(out []byte, choices int64) bool {
	if w.run < choices {
		return false
	}
	if w.learning {
		record, start := w.source.record, len(w.out)
		if len(out) > len(record) || string(out[start:]) != string(record[start:len(out)]) {
			return false
		}
	}
	w.out, w.run = out, w.run-choices
	return true
}

func appendMemoOp(dst []byte, index uint64, short, long pickle.Op) []byte {
	if index <= 0xff {
		return append(dst, byte(short), byte(index))
	}
	return binary.LittleEndian.AppendUint32(append(dst, byte(long)), uint32(index))
}

func (w *writer) usualPut(s site) bool {
	return w.protocol-1 < 3 && !w.skipsPut[s] && s != siteEmptyTuple
}

// commonGet is recall, for a value in which no other begins.
func (w *writer) commonGet(id memoID) bool {
	return w.protocol != 0 && w.commonMemoOp(id-1, pickle.BinGet, pickle.LongBinGet, 2)
}

// commonPut is put.
func (w *writer) commonPut(s site) bool {
	return w.usualPut(s) && w.commonMemoOp(w.nextMemo, pickle.BinPut, pickle.LongBinPut, 4)
}

func (w *writer) commonMemoOp(index uint64, short, long pickle.Op, choices int64) bool {
	if index > 0xff {
		return w.agrees(appendMemoOp(w.out, index, short, long), choices)
	}
	if w.run < choices {
		return false
	}
	if w.learning {
		if next := w.ahead(); len(next) < 2 || next[0] != byte(short) || next[1] != byte(index) {
			return false
		}
	}
	w.out = append(w.out, byte(short), byte(index))
	w.run -= choices
	return true
}

// commonString is recall, the choice of op (BINUNICODE or SHORT_BINBYTES), and put.
func (w *writer) commonString(s site, op pickle.Op, data []byte) bool {
	if !w.usualPut(s) || w.usesStr[s] {
		return false
	}
	if w.learning && w.peek() != op {
		return false
	}
	out := append(w.out, byte(op), byte(len(data)))
	if op == pickle.BinUnicode {
		out = append(out, byte(len(data)>>8), byte(len(data)>>16), byte(len(data)>>24))
	}
	return w.agrees(appendMemoOp(append(out, data...), w.nextMemo, pickle.BinPut, pickle.LongBinPut), 6)
}

// commonInts replays items from at on for as long as they are integers of 32
// bits, or for a width of 2, pairs of them. It returns the first other item.
func (w *writer) commonInts(at, end tokenID, width tokenID) tokenID {
	if w.learning || w.protocol == 0 {
		return at
	}
	tokens, out, run := w.tokens[:end], w.out, w.run
	if width == 1 {
		for ; at < end && run >= 1 && tokens[at].isInt32(); at, run = at+1, run-1 {
			out = appendInt32(out, tokens[at].a)
		}
	} else {
		for ; at+2 < end && run >= 2; at, run = at+3, run-2 {
			pair := (*[3]token)(tokens[at:])
			if pair[0].kind != tokenArray || pair[0].b != 2 || !pair[1].isInt32() || !pair[2].isInt32() {
				break
			}
			out = appendInt32(appendInt32(out, pair[1].a), pair[2].a)
		}
	}
	w.out, w.run = out, run
	return at
}

func (t *token) isInt32() bool { return t.kind == tokenInt && t.b == uint32(int32(t.a)>>31) }

func appendInt32(dst []byte, n uint32) []byte {
	if n > 0xffff {
		return append(dst, byte(pickle.BinInt), byte(n), byte(n>>8), byte(n>>16), byte(n>>24))
	}
	if n > 0xff {
		return append(dst, byte(pickle.BinInt2), byte(n), byte(n>>8))
	}
	return append(dst, byte(pickle.BinInt1), byte(n))
}
