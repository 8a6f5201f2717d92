package topickle

import (
	"bytes"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// In these functions self is the token that a @cycle would lead to. It is 0 for
// a value that the JSON only implies, such as the arguments of a datetime.

// tuple writes a tuple of count items; items writes them all.
func (w *Writer) tuple(self jsontape.TokenID, where position, count int, items func()) {
	if marked, wroteGet := w.beginTuple(self, count); !wroteGet {
		items()
		w.endTuple(self, where, count, marked)
	}
}

// beginTuple writes a GET if the tuple is in the memo, or else its MARK if it has
// one.
func (w *Writer) beginTuple(self jsontape.TokenID, count int) (marked, wroteGet bool) {
	marked = count > 3 || w.protocol == 0 || w.protocol == 1 && count > 0
	switch {
	case w.fastReplay && w.run >= tupleChoices && w.memoOf[self] == 0:
		w.run -= tupleChoices
	case w.wroteGet(self):
		return false, true
	default:
		marked = w.flag(marked, w.ownsMark)
	}
	if marked {
		w.op(pickle.Mark)
	}
	return marked, false
}

func (w *Writer) endTuple(self jsontape.TokenID, where position, count int, marked bool) {
	switch {
	case w.memoOf[self] != 0:
		w.discard(self, count, marked)
		return
	case marked:
		w.op(pickle.Tuple)
	case count == 0:
		w.op(pickle.EmptyTuple)
	default:
		w.op(pickle.Tuple1 + pickle.Op(count-1))
	}
	if count == 0 {
		where = positionEmptyTuple
	}
	w.put(self, where)
}

// discard handles a value that contains itself, and so was built and memoized
// while its items were being written. Like Python, it pops the items and writes a
// GET.
func (w *Writer) discard(self jsontape.TokenID, count int, marked bool) {
	if marked && w.protocol > 0 {
		w.op(pickle.PopMark)
	} else {
		for range count + int(bit(marked)) {
			w.op(pickle.Pop)
		}
	}
	w.memoOp(uint64(w.memoOf[self]-1), pickle.Get, pickle.BinGet, pickle.LongBinGet)
}

func (w *Writer) values(array jsontape.TokenID) {
	item, _ := w.Array(array)
	for end := w.Tokens[array].End; item < end; {
		switch w.Tokens[item].Kind {
		case jsontape.TokenString:
			w.textAt(positionText, item)
			item++
		case jsontape.TokenNull:
			w.op(pickle.None)
			item++
		case jsontape.TokenInt:
			item = w.fastInts(item, end, 1)
			if item == end {
				return
			}
			fallthrough
		default:
			item = w.value(item)
		}
	}
}

func (w *Writer) pairs(array jsontape.TokenID) {
	item, _ := w.Array(array)
	for end := w.Tokens[array].End; item < end; {
		if item+2 < end && w.Tokens[item+2].Kind == jsontape.TokenInt {
			item = w.fastInts(item, end, 2)
		}
		if item < end {
			item = w.pair(item)
		}
	}
}

func (w *Writer) tupleOf(self jsontape.TokenID, where position, array jsontape.TokenID) {
	_, count := w.Array(array)
	if marked, wroteGet := w.beginTuple(self, count); !wroteGet {
		w.values(array)
		w.endTuple(self, where, count, marked)
	}
}

// pair writes both values of [key, value], and returns the token after it.
func (w *Writer) pair(at jsontape.TokenID) jsontape.TokenID {
	if t := &w.Tokens[at]; t.Kind != jsontape.TokenArray || t.Count() != 2 {
		bounds.Fail("a marker lacks a [key, value] pair where it needs one")
	}
	return w.value(w.value(at + 1))
}

// A collection names the opcodes that make and fill a list, dict or set.
type collection struct {
	empty, whole, one, many pickle.Op
	width                   int // values in an item
	position                position
}

var (
	listOps = collection{pickle.EmptyList, pickle.List, pickle.Append, pickle.Appends, 1, positionList}
	dictOps = collection{pickle.EmptyDict, pickle.Dict, pickle.SetItem, pickle.SetItems, 2, positionDict}
	setOps  = collection{empty: pickle.EmptySet, many: pickle.AddItems, width: 1}
)

// collect writes a list or dict that is not in the memo; item writes its next
// item.
func (w *Writer) collect(self jsontape.TokenID, c *collection, count int, item func()) {
	if w.flag(w.protocol == 0, w.ownsMark) {
		size := w.batchSize(c.whole, c.width, 0, count)
		w.batch(c.whole, size, item)
		count -= size
	} else {
		w.op(c.empty)
	}
	w.put(self, c.position)
	w.fill(c, count, true, item)
}

// batchSize chooses how many items stand between a MARK and closer; 0 if there is no such MARK.
func (w *Writer) batchSize(closer pickle.Op, width, predicted, most int) int {
	var observed uint64
	if l := w.peekOpener(); l != nil && l.Closer == closer {
		observed = uint64(l.Number) / uint64(width)
	}
	return int(min(w.choose(uint64(predicted), observed), uint64(most)))
}

func (w *Writer) batch(closer pickle.Op, size int, item func()) {
	w.op(pickle.Mark)
	for range size {
		item()
	}
	w.op(closer)
}

// fill adds items in batches. CPython has one routine for the exact builtin
// types and one for all others, which differ in how they end.
func (w *Writer) fill(c *collection, count int, exact bool, item func()) {
	for left := count; left > 0; {
		size := min(left, pickle.BatchSize)
		if c.one != 0 && (w.protocol == 0 || count == 1 || left == 1 && !exact) {
			size = 0
		}
		size = w.batchSize(c.many, c.width, size, left)
		if size == 0 {
			item()
			w.op(c.one)
			left--
		} else {
			w.batch(c.many, size, item)
			left -= size
		}
	}
	if count > 0 && count%pickle.BatchSize == 0 {
		observed := bytes.HasPrefix(w.ahead(), []byte{byte(pickle.Mark), byte(c.many)})
		if w.flag(exact && c != &listOps && w.protocol > 0, observed) {
			w.batch(c.many, 0, item)
		}
	}
}

func (w *Writer) listOf(self, array jsontape.TokenID) {
	if !w.wroteGet(self) {
		next, count := w.Array(array)
		w.collect(self, &listOps, count, func() { next = w.value(next) })
	}
}

func (w *Writer) pairDict(at jsontape.TokenID) {
	if !w.wroteGet(at) {
		next, count := w.Array(w.MarkerValue(at, "@d"))
		w.collect(at, &dictOps, count, func() { next = w.pair(next) })
	}
}

func (w *Writer) plainDict(at jsontape.TokenID) {
	if w.wroteGet(at) {
		return
	}
	start := len(w.orders.keys)
	w.pushKeys(at)
	next := start
	w.collect(at, &dictOps, len(w.orders.keys)-start, func() {
		key := w.orders.keys[next]
		next++
		w.textAt(positionKey, key)
		w.value(key + 1)
	})
	w.orders.keys = w.orders.keys[:start]
}

// set writes a set or a frozenset, which have opcodes from protocol 4 on.
func (w *Writer) set(at, array jsontape.TokenID, class string) {
	if w.wroteGet(at) {
		return
	}
	next, count := w.Array(array)
	switch {
	case !w.flag(w.protocol >= 4, w.ownsMark || w.peek() == pickle.EmptySet):
		w.builtin(class)
		w.tuple(0, positionArgs, 1, func() { w.listOf(0, array) })
		w.finishObject(at, pickle.Reduce)
	case class == "set":
		w.op(pickle.EmptySet)
		w.put(at, positionObject)
		w.fill(&setOps, count, true, func() { next = w.value(next) })
	default:
		w.op(pickle.Mark)
		w.values(array)
		if w.memoOf[at] != 0 {
			w.discard(at, count, true)
			return
		}
		w.op(pickle.FrozenSet)
		w.put(at, positionObject)
	}
}
