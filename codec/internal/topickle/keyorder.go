package topickle

import (
	"bytes"
	"cmp"
	"slices"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
)

// A sortedKey is a key of a JSON object, with its place in the text.
type sortedKey struct {
	prefix uint64 // its length and first bytes, which mostly decide
	token  jsontape.TokenID
	place  uint32
}

// A shape is a hash of a set of keys. If two sets have the same shape, the
// prediction is wrong and costs a departure, but the result is still right.
type shape struct{ count, hash uint32 }

// keyOrders holds the order in which dicts had their keys, as ranks in JSONB's order.
type keyOrders struct {
	sorted []sortedKey        // the keys of the last object that was sorted
	shape  shape              // and their shape
	inText []jsontape.TokenID // scratch: an object's keys in the order of the text
	ranks  []uint32
	latest map[shape]int      // start in ranks of the last order that was not JSONB's
	keys   []jsontape.TokenID // a stack: the keys of each dict being written
}

func (o *keyOrders) reset() {
	o.ranks, o.keys = o.ranks[:0], o.keys[:0]
	clear(o.latest)
}

// sortLikeLast reuses the last sort if this object has the same keys in the same
// order, and reports whether it does.
func (w *Writer) sortLikeLast(object jsontape.TokenID) bool {
	o := &w.orders
	if int(w.Tokens[object].Count()) != len(o.sorted) {
		return false
	}
	o.inText = o.inText[:0]
	for key := object + 1; key < w.Tokens[object].End; key = w.Next(key + 1) {
		o.inText = append(o.inText, key)
	}
	for i := range o.sorted {
		last := &o.sorted[i]
		key := o.inText[last.place]
		if !bytes.Equal(w.Span(key), w.Span(last.token)) {
			return false
		}
		w.seen.ofToken[key], last.token = w.seen.ofToken[last.token], key
	}
	return true
}

// sortKeys puts an object's keys in JSONB's order: by length, then by bytes.
func (w *Writer) sortKeys(object jsontape.TokenID) ([]sortedKey, shape) {
	if w.sortLikeLast(object) {
		return w.orders.sorted, w.orders.shape
	}
	sorted := w.orders.sorted[:0]
	w.orders.sorted = sorted // until they are known to be distinct
	for key := object + 1; key < w.Tokens[object].End; key = w.Next(key + 1) {
		text := w.Span(key)
		prefix := uint64(len(text)) << 32
		for i, c := range text[:min(4, len(text))] {
			prefix |= uint64(c) << (24 - 8*i)
		}
		sorted = append(sorted, sortedKey{prefix, key, uint32(len(sorted))})
	}
	slices.SortFunc(sorted, func(a, b sortedKey) int {
		if a.prefix != b.prefix {
			return cmp.Compare(a.prefix, b.prefix)
		}
		return bytes.Compare(w.Span(a.token), w.Span(b.token))
	})
	s := shape{count: uint32(len(sorted))}
	var previous []byte
	for i, key := range sorted {
		text := w.Span(key.token)
		if i > 0 && key.prefix == sorted[i-1].prefix && bytes.Equal(text, previous) {
			bounds.Check(bounds.ErrDuplicateKey)
		}
		previous = text
		if len(text) > 0 {
			s.hash = (s.hash*31+uint32(len(text)))*31 + uint32(text[len(text)-1])
		}
	}
	w.orders.sorted, w.orders.shape = sorted, s
	return sorted, s
}

// pushKeys stacks an object's keys in the order of the pickle. While the writer
// learns, that is the order of the text. The prediction is the order of the
// last dict with such keys, or else JSONB's.
func (w *Writer) pushKeys(object jsontape.TokenID) {
	o := &w.orders
	switch w.Tokens[object].Count() {
	case 0:
		return
	case 1:
		o.keys = append(o.keys, object+1)
		return
	}
	sorted, s := w.sortKeys(object)
	start, known := o.latest[s]
	rank := func(place int) int {
		if known {
			return int(o.ranks[start+place])
		}
		return place
	}
	differs := false
	for place := 0; w.learning && !differs && place < len(sorted); place++ {
		differs = int(sorted[rank(place)].place) != place
	}
	if w.flag(false, differs) {
		if o.latest == nil {
			o.latest = map[shape]int{}
		}
		start, known = w.newOrder(sorted), true
		o.latest[s] = start
	}
	for place := range sorted {
		o.keys = append(o.keys, sorted[rank(place)].token)
	}
}

// newOrder passes an order through the layout, each rank as its distance from the one before.
func (w *Writer) newOrder(sorted []sortedKey) (start int) {
	start = len(w.orders.ranks)
	w.orders.ranks = append(w.orders.ranks, make([]uint32, len(sorted))...)
	ranks := w.orders.ranks[start:]
	if w.learning {
		for rank, key := range sorted {
			ranks[key.place] = uint32(rank)
		}
	}
	count, previous := uint64(len(ranks)), uint64(0)
	for place, rank := range ranks {
		previous = (previous + w.detail((uint64(rank)+count-previous)%count)) % count
		ranks[place] = uint32(previous)
	}
	return start
}
