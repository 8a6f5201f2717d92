package topickle

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// This file holds the fast paths. Each stands in for several choices at once,
// when all of them go as predicted. It must write the bytes that the slow path
// would, and subtract from the run as many choices as the slow path would make.
// The tests set NoFastPaths and require the same layouts.

// The number of choices that the slow path makes for each thing it writes.
const (
	// lookupChoices: is the value in the memo, and under which index?
	lookupChoices = 1
	// opcodeChoices: which of the opcodes that could write this was used?
	opcodeChoices = 1
	// markChoices: does the tuple begin with a MARK?
	markChoices = 1
	// memoizeChoices: is the value memoized, is that by MEMOIZE, and under which index?
	memoizeChoices = 3

	intChoices    = opcodeChoices                              // see Writer.integer
	getChoices    = lookupChoices + opcodeChoices              // see Writer.tryGet
	putChoices    = memoizeChoices + opcodeChoices             // see Writer.put
	stringChoices = lookupChoices + opcodeChoices + putChoices // see Writer.slowText
	tupleChoices  = lookupChoices + markChoices                // see Writer.beginTuple
)

// canFastPut reports whether a BINPUT or LONG_BINPUT is predicted after a value at this position.
func (w *Writer) canFastPut(where position) bool {
	return w.fastPuts && !w.skipsPut[where] && where != positionEmptyTuple
}

// fastGet writes the predicted GET of id, as tryGet would. It reports false,
// having written nothing, if the slow path is needed. So do the other fast paths.
func (w *Writer) fastGet(id memoID) bool {
	return w.fast && w.fastMemoOp(id-1, pickle.BinGet, pickle.LongBinGet, getChoices)
}

// canFastShortGet reports whether fastGet would write a BINGET of index.
func (w *Writer) canFastShortGet(index byte) bool {
	if !w.fast || w.run < getChoices {
		return false
	}
	record, pos := w.source.Record, len(w.out)
	return !w.learning || pos+1 < len(record) && record[pos] == byte(pickle.BinGet) && record[pos+1] == index
}

// fastMemoOp writes a GET or a PUT, and counts it as so many choices.
func (w *Writer) fastMemoOp(index uint64, short, long pickle.Op, choices int64) bool {
	if w.run < choices {
		return false
	}
	record, pos := w.source.Record, len(w.out)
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

// fastInt writes an integer of 32 bits, as Writer.integer would.
func (w *Writer) fastInt(n int32) bool {
	if !w.fast || w.run < intChoices {
		return false
	}
	pos := len(w.out)
	w.out = pickle.AppendInt32(w.out, n)
	if record := w.source.Record; w.learning && (pos >= len(record) || record[pos] != w.out[pos]) {
		w.out = w.out[:pos]
		return false
	}
	w.run -= intChoices
	return true
}

// fastString writes a string that is not in the memo, and its PUT. op is
// BINUNICODE or SHORT_BINBYTES. Like the slow path, it compares only the opcodes
// with the source, and not the data.
func (w *Writer) fastString(where position, op pickle.Op, data []byte) bool {
	if !w.canFastPut(where) || w.usesStr[where] || w.run < stringChoices {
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
	if !w.fastMemoOp(w.nextMemo, pickle.BinPut, pickle.LongBinPut, stringChoices) {
		w.out = w.out[:start]
		return false
	}
	return true
}

// fastInts replays items from at on for as long as they are integers of 32
// bits, or for a width of 2, pairs of them. It returns the first other item.
func (w *Writer) fastInts(at, end jsontape.TokenID, width jsontape.TokenID) jsontape.TokenID {
	if !w.fastReplay {
		return at
	}
	tokens, out, run := w.Tokens[:end], w.out, w.run
	if width == 1 {
		for ; at < end && run >= intChoices && tokens[at].IsInt32(); at, run = at+1, run-intChoices {
			out = pickle.AppendInt32(out, tokens[at].Int32())
		}
	} else {
		for ; at+2 < end && run >= 2*intChoices; at, run = at+3, run-2*intChoices {
			pair := (*[3]jsontape.Token)(tokens[at:])
			if pair[0].Kind != jsontape.TokenArray || pair[0].Count() != 2 || !pair[1].IsInt32() || !pair[2].IsInt32() {
				break
			}
			out = pickle.AppendInt32(pickle.AppendInt32(out, pair[1].Int32()), pair[2].Int32())
		}
	}
	w.out, w.run = out, run
	return at
}
