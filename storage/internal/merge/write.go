package merge

import (
	"slices"

	"pgjsonb-storaged/codec/pickle"
)

// protocol is the one that ZODB writes, under Python 2 as well.
const protocol = 3

// A writer pickles as CPython does. Scalars keep the opcodes that they came
// with, so a Python 2 str or long stays one.
type writer struct {
	buf  []byte
	memo map[*value]int
	err  error
}

func writeRecord(meta, state *value) ([]byte, error) {
	w := writer{memo: map[*value]int{}}
	for _, v := range []*value{meta, state} {
		w.buf = append(w.buf, byte(pickle.Proto), protocol)
		w.value(v, 0, v == meta)
		w.op(pickle.Stop)
	}
	if w.err != nil {
		return nil, w.err
	}
	return w.buf, nil
}

func (w *writer) value(v *value, depth int, classAllowed bool) {
	switch {
	case w.err != nil:
		return
	case depth > maxDepth:
		w.err = unsupported("a value nests deeper than %d levels", maxDepth)
		return
	case v.kind == kindClass && !classAllowed:
		w.err = unsupported("a value holds a class, which may not be importable")
		return
	}
	if index, ok := w.memo[v]; ok {
		w.buf = pickle.AppendShortOrLong(w.buf, pickle.BinGet, pickle.LongBinGet, uint32(index))
		return
	}
	switch v.kind {
	case kindNone, kindBool, kindInt, kindFloat:
		w.buf = append(w.buf, v.raw...)
	case kindRef:
		w.value(v.items[0], depth+1, true)
		w.op(pickle.BinPersID)
	case kindTuple:
		w.tuple(v, depth, classAllowed)
	case kindList:
		w.op(pickle.EmptyList)
		w.put(v)
		w.batches(v.items, 1, pickle.Append, pickle.Appends, depth, classAllowed)
	case kindDict:
		w.op(pickle.EmptyDict)
		w.put(v)
		w.batches(v.items, 2, pickle.SetItem, pickle.SetItems, depth, classAllowed)
	default:
		w.buf = append(w.buf, v.raw...)
		w.put(v)
	}
}

func (w *writer) tuple(v *value, depth int, classAllowed bool) {
	if len(v.items) == 0 {
		w.op(pickle.EmptyTuple)
		return
	}
	end := pickle.Tuple1 + pickle.Op(len(v.items)-1)
	if len(v.items) > 3 {
		w.op(pickle.Mark)
		end = pickle.Tuple
	}
	for _, item := range v.items {
		w.value(item, depth+1, classAllowed)
	}
	if _, ok := w.memo[v]; ok {
		w.err = unsupported("a tuple contains itself")
	}
	w.op(end)
	w.put(v)
}

// batches fills a list or dict, whose entries are width items each.
func (w *writer) batches(items []*value, width int, one, many pickle.Op, depth int, classAllowed bool) {
	for batch := range slices.Chunk(items, width*pickle.BatchSize) {
		end := one
		if len(items) > width {
			w.op(pickle.Mark)
			end = many
		}
		for _, item := range batch {
			w.value(item, depth+1, classAllowed)
		}
		w.op(end)
	}
}

func (w *writer) put(v *value) {
	index := len(w.memo)
	w.memo[v] = index
	w.buf = pickle.AppendShortOrLong(w.buf, pickle.BinPut, pickle.LongBinPut, uint32(index))
}

func (w *writer) op(op pickle.Op) { w.buf = append(w.buf, byte(op)) }
