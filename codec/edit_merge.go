package codec

import (
	"math"
	"slices"

	"pgjsonb-storaged/codec/pickle"
)

// A merger makes a three-way merge. The state before and after an edit are both
// pickled from their JSON alone, as base and wanted. Where those two agree, the
// record's own value stays, with all that JSON cannot say about it.
type merger struct {
	*comparison
	dialect
	removed   int // as in change
	pathDepth int // values less deep than this are around the edit, not part of it
	uses      map[*pyValue]int
	merged    map[*pyValue]*pyValue // what each wanted value became
	losses    []string
}

const endlessDepth = math.MaxInt

// A place is where a value stands in the state.
type place struct {
	depth  int
	shared bool // the value can be reached in another way too
	inert  bool // it is part of a value that cannot change, such as a date
}

// newMerger takes unroll for a state in which a cycle shows the edit in a second
// place. Then all that leads back to the path is copied.
func newMerger(g *graph, state *pyValue, unroll bool) *merger {
	m := &merger{comparison: newComparison(), dialect: dialectOf(g), uses: map[*pyValue]int{}, merged: map[*pyValue]*pyValue{}}
	m.countUses(state, map[*pyValue]bool{})
	if m.unroll = unroll; unroll {
		m.lose("values that refer to each other become separate copies")
	}
	return m
}

// countUses leaves out the uses of a value within itself.
func (m *merger) countUses(v *pyValue, open map[*pyValue]bool) {
	if v == nil || v.kind < kindTuple || open[v] {
		return
	}
	if m.uses[v]++; m.uses[v] == 1 {
		open[v] = true
		for _, kid := range v.kids {
			m.countUses(kid, open)
		}
		delete(open, v)
	}
}

func (m *merger) lose(what string) {
	if !slices.Contains(m.losses, what) {
		m.losses = append(m.losses, what)
	}
}

// merge returns own, changed as base was changed to wanted.
func (m *merger) merge(own, base, wanted *pyValue, at place) *pyValue {
	if m.equal(base, wanted) {
		return own
	}
	if own == nil || base == nil || wanted == nil || m.open[wanted] != nil || base.kind != wanted.kind ||
		wanted.kind < kindTuple || wanted.kind == kindGlobal {
		return m.adopt(wanted, own)
	}
	fill := m.filler(own, base, wanted)
	if fill == nil {
		if at.depth < m.pathDepth && !at.inert {
			m.lose("the way in which the value around the edit was pickled")
		}
		return m.adopt(wanted, own)
	}
	result := own
	if at.shared = at.shared || m.uses[own] > 1; at.shared || m.unroll {
		result = own.clone()
	}
	if at.shared && at.depth < m.pathDepth && !at.inert && own.isMutable() {
		m.lose("a value on the path is also used elsewhere in the record, and becomes a separate copy")
	}
	at.inert = at.inert || own.kind == kindReference || own.kind == kindObject && !own.isMutable()
	at.depth++
	m.open[wanted], m.merged[wanted] = base, result
	result.kids = fill(at)
	delete(m.open, wanted)
	return result
}

// filler returns a function that merges the children, or nil if own's do not match base's.
func (m *merger) filler(own, base, wanted *pyValue) func(place) []*pyValue {
	switch {
	case own.kind == kindSet || own.kind == kindFrozenSet:
		if base.setItems() == nil || wanted.setItems() == nil || base.callee() != wanted.callee() {
			return nil
		}
		return func(at place) []*pyValue {
			at.depth += 2 // the arguments, and the list in them
			return m.sequence(own.kids, base.setItems().kids, wanted.setItems().kids, 1, at)
		}
	case own.kind != base.kind || len(own.kids) != len(base.kids):
		return nil
	case own.kind == kindObject:
		return m.objectFiller(own, base, wanted)
	case own.kind != kindDict:
		return func(at place) []*pyValue { return m.sequence(own.kids, base.kids, wanted.kids, 1, at) }
	}
	baseKeys, wantedKeys := plainKeys(base), plainKeys(wanted)
	switch {
	case wantedKeys != nil:
		return func(at place) []*pyValue { return m.members(own, base, wanted, baseKeys, wantedKeys, at) }
	case baseKeys == nil:
		return func(at place) []*pyValue { return m.sequence(own.kids, base.kids, wanted.kids, 2, at) }
	}
	return nil
}

func (m *merger) objectFiller(own, base, wanted *pyValue) func(place) []*pyValue {
	first := partCallable
	switch {
	case base.op != wanted.op:
		return nil
	case own.op == base.op && own.callee() == base.callee():
		if base.callee() != wanted.callee() && (base.op == pickle.Reduce || !base.isMutable()) {
			return nil // its arguments may be implied by a marker
		}
	case slices.EqualFunc(base.kids[:partAppends], wanted.kids[:partAppends], m.equal):
		first = partAppends // it is made in another way, which stays
	case own.op != pickle.Obj && own.op != pickle.Inst || base.callee() != wanted.callee():
		return nil
	}
	return func(at place) []*pyValue {
		parts := slices.Clone(own.kids)
		for i := first; i < partCount; i++ {
			if base.kids[i] != nil && wanted.kids[i] != nil && i == partItems {
				items := place{at.depth + 1, at.shared, at.inert}
				parts[i] = &pyValue{kind: kindDict, kids: m.sequence(own.kids[i].kids, base.kids[i].kids, wanted.kids[i].kids, 2, items)}
			} else {
				parts[i] = m.merge(own.kids[i], base.kids[i], wanted.kids[i], at)
			}
		}
		return parts
	}
}

// sequence merges items of width values each, by position.
func (m *merger) sequence(own, base, wanted []*pyValue, width int, at place) []*pyValue {
	head := min(len(base), len(wanted)) // values that keep their position; the last tail are shifted
	tail := 0
	if gone := len(base) - len(wanted); m.removed >= 0 && gone > 0 && m.removed*gone <= head {
		head, tail = m.removed*gone, head-m.removed*gone
	} else if gone != 0 {
		same := 0
		for same < head && m.equal(base[same], wanted[same]) {
			same++
		}
		for same+tail < head && m.equal(base[len(base)-1-tail], wanted[len(wanted)-1-tail]) {
			tail++
		}
		tail -= tail % width
		head -= tail
	}
	result := make([]*pyValue, len(wanted))
	for i, v := range wanted {
		switch j := i + len(base) - len(wanted); {
		case i < head:
			result[i] = m.merge(own[i], base[i], v, at)
		case i >= len(wanted)-tail:
			result[i] = m.merge(own[j], base[j], v, at)
		default:
			result[i] = m.adopt(v, nil)
		}
	}
	return result
}

// plainKeys returns the position of each key, or nil if the dict is no plain JSON object.
func plainKeys(dict *pyValue) map[string]int {
	keys := make(map[string]int, len(dict.kids)/2)
	for i := 0; i < len(dict.kids); i += 2 {
		key := dict.kids[i]
		keys[string(key.data)] = i
		if key.kind != kindUnicode || !key.isText() || markerOf(key.data) != noMarker || len(keys) <= i/2 ||
			string(key.data) == sameText {
			return nil
		}
	}
	return keys
}

// members merges a dict by key, in its own order. New keys come last.
func (m *merger) members(own, base, wanted *pyValue, baseKeys, wantedKeys map[string]int, at place) (result []*pyValue) {
	for i := 0; i < len(own.kids); i += 2 {
		key, from := own.kids[i], i
		if baseKeys != nil {
			from = baseKeys[string(key.data)]
		} else if m.removed == i/2 {
			continue
		}
		if to, stays := wantedKeys[string(key.data)]; stays && key.isString() {
			result = append(result, key, m.merge(own.kids[i+1], base.kids[from+1], wanted.kids[to+1], at))
			delete(wantedKeys, string(key.data))
		}
	}
	for i := 0; i < len(wanted.kids); i += 2 {
		if _, isNew := wantedKeys[string(wanted.kids[i].data)]; isNew {
			result = append(result, m.adopt(wanted.kids[i], nil), m.adopt(wanted.kids[i+1], nil))
		}
	}
	return result
}
