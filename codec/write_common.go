package codec

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/pickle"
)

// These are short cuts through the commonest runs of choices, for when all of
// them go as predicted. Each must write what the long way would, and count as
// many choices; testdata/version1.jsonl holds them to it.

func (w *writer) usualPut(s site) bool {
	return w.protocol-1 < 3 && !w.skipsPut[s] && s != siteEmptyTuple
}

// commonGet is recall, for a value in which no other begins.
func (w *writer) commonGet(id memoID) bool {
	return w.protocol != 0 && w.commonMemoOp(id-1, pickle.BinGet, pickle.LongBinGet, 2)
}

// isCommonShortGet reports whether commonGet would write a BINGET of index.
func (w *writer) isCommonShortGet(index byte) bool {
	if w.protocol == 0 || w.run < 2 {
		return false
	}
	record, pos := w.source.record, len(w.out)
	return !w.learning || pos+1 < len(record) && record[pos] == byte(pickle.BinGet) && record[pos+1] == index
}

// commonMemoOp writes a GET or a PUT that takes so many choices.
func (w *writer) commonMemoOp(index uint64, short, long pickle.Op, choices int64) bool {
	if w.run < choices {
		return false
	}
	record, pos := w.source.record, len(w.out)
	if index <= 0xff {
		if w.learning && (pos+2 > len(record) || record[pos] != byte(short) || record[pos+1] != byte(index)) {
			return false
		}
		w.run -= choices
		w.out = append(w.out, byte(short), byte(index))
		return true
	}
	if w.learning && !hasOp32(record, pos, long, uint32(index)) {
		return false
	}
	w.run -= choices
	w.out = append(w.out, byte(long), byte(index), byte(index>>8), byte(index>>16), byte(index>>24))
	return true
}

func hasOp32(record []byte, pos int, op pickle.Op, arg uint32) bool {
	return pos+5 <= len(record) && record[pos] == byte(op) && binary.LittleEndian.Uint32(record[pos+1:pos+5]) == arg
}

// commonInt is integer, for one of 32 bits.
func (w *writer) commonInt(n uint32) bool {
	if w.protocol == 0 || w.run < 1 {
		return false
	}
	pos := len(w.out)
	w.out = appendInt32(w.out, n)
	if record := w.source.record; w.learning && (pos >= len(record) || record[pos] != w.out[pos]) {
		w.out = w.out[:pos]
		return false
	}
	w.run--
	return true
}

// commonString is recall, the choice of op (BINUNICODE or SHORT_BINBYTES), and
// put. Like the long way, it observes the opcodes and not the data.
func (w *writer) commonString(s site, op pickle.Op, data []byte) bool {
	const choices = 6
	if !w.usualPut(s) || w.usesStr[s] || w.run < choices {
		return false
	}
	if w.learning && w.peek() != op {
		return false
	}
	start, size := len(w.out), len(data)
	if op == pickle.BinUnicode {
		w.out = append(w.out, byte(op), byte(size), byte(size>>8), byte(size>>16), byte(size>>24))
	} else {
		w.out = append(w.out, byte(op), byte(size))
	}
	w.out = append(w.out, data...)
	if !w.commonMemoOp(w.nextMemo, pickle.BinPut, pickle.LongBinPut, choices) {
		w.out = w.out[:start]
		return false
	}
	return true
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
