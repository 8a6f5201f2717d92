package edit

import (
	"math"
	"slices"

	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// A merger makes a three-way merge. The state before and after an edit are both
// pickled from their JSON alone, as base and wanted. Where those two agree, the
// record's own value stays, with all that JSON cannot say about it.
type merger struct {
	*comparison
	dialect
	removed   int // index of the array element that is removed, or -1
	pathDepth int // values less deep than this are around the edit, not part of it
	uses      map[*pyValue]int
	merged    map[*pyValue]*pyValue // what each wanted value became
	losses    []string
}

const unknownDepth = math.MaxInt

// A place is where a value stands in the state.
type place struct {
	depth     int
	shared    bool // the value can be reached in another way too
	immutable bool // it is part of a value that cannot change, such as a date
}

// newMerger prepares a merge into state. With unroll, every value that leads back
// to the path is copied. That is needed where a cycle would otherwise show the
// edit in a second place.
func newMerger(g *graph.Graph, state *pyValue, unroll bool) *merger {
	m := &merger{comparison: newComparison(), dialect: dialectOf(g), uses: map[*pyValue]int{}, merged: map[*pyValue]*pyValue{}}
	m.countUses(state, map[*pyValue]bool{})
	m.unroll = unroll
	if unroll {
		m.noteLoss("values that refer to each other become separate copies")
	}
	return m
}

// countUses counts how often each value is referred to, other than from within
// itself.
func (m *merger) countUses(v *pyValue, open map[*pyValue]bool) {
	if v == nil || v.kind < graph.KindTuple || open[v] {
		return
	}
	m.uses[v]++
	if m.uses[v] == 1 {
		open[v] = true
		for _, child := range v.children {
			m.countUses(child, open)
		}
		delete(open, v)
	}
}

func (m *merger) noteLoss(what string) {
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
		wanted.kind < graph.KindTuple || wanted.kind == graph.KindGlobal {
		return m.adopt(wanted, own)
	}
	fill := m.childMerger(own, base, wanted)
	if fill == nil {
		if at.depth < m.pathDepth && !at.immutable {
			m.noteLoss("the way in which the value around the edit was pickled")
		}
		return m.adopt(wanted, own)
	}
	result := own
	at.shared = at.shared || m.uses[own] > 1
	if at.shared || m.unroll {
		result = own.clone()
	}
	if at.shared && at.depth < m.pathDepth && !at.immutable && own.isMutable() {
		m.noteLoss("a value on the path is also used elsewhere in the record, and becomes a separate copy")
	}
	at.immutable = at.immutable || own.kind == graph.KindReference || own.kind == graph.KindObject && !own.isMutable()
	at.depth++
	m.open[wanted], m.merged[wanted] = base, result
	result.children = fill(at)
	delete(m.open, wanted)
	return result
}

// childMerger returns a function that merges the children, or nil if own's do not match base's.
func (m *merger) childMerger(own, base, wanted *pyValue) func(place) []*pyValue {
	switch {
	case own.kind == graph.KindSet || own.kind == graph.KindFrozenSet:
		if base.setItems() == nil || wanted.setItems() == nil || base.callee() != wanted.callee() {
			return nil
		}
		return func(at place) []*pyValue {
			at.depth += 2 // the arguments, and the list in them
			return m.sequence(own.children, base.setItems().children, wanted.setItems().children, 1, at)
		}
	case own.kind != base.kind || len(own.children) != len(base.children):
		return nil
	case own.kind == graph.KindObject:
		return m.partMerger(own, base, wanted)
	case own.kind != graph.KindDict:
		return func(at place) []*pyValue { return m.sequence(own.children, base.children, wanted.children, 1, at) }
	}
	baseKeys, wantedKeys := plainKeys(base), plainKeys(wanted)
	switch {
	case wantedKeys != nil:
		return func(at place) []*pyValue { return m.members(own, base, wanted, baseKeys, wantedKeys, at) }
	case baseKeys == nil:
		return func(at place) []*pyValue { return m.sequence(own.children, base.children, wanted.children, 2, at) }
	}
	return nil
}

func (m *merger) partMerger(own, base, wanted *pyValue) func(place) []*pyValue {
	first := graph.PartCallable
	switch {
	case base.op != wanted.op:
		return nil
	case own.op == base.op && own.callee() == base.callee():
		if base.callee() != wanted.callee() && (base.op == pickle.Reduce || !base.isMutable()) {
			return nil // its arguments may be implied by a marker
		}
	case slices.EqualFunc(base.children[:graph.PartAppends], wanted.children[:graph.PartAppends], m.equal):
		first = graph.PartAppends // the record constructs it differently from base: keep that, and merge the rest
	case own.op != pickle.Obj && own.op != pickle.Inst || base.callee() != wanted.callee():
		return nil
	}
	return func(at place) []*pyValue {
		parts := slices.Clone(own.children)
		for i := first; i < graph.PartCount; i++ {
			if base.children[i] != nil && wanted.children[i] != nil && i == graph.PartItems {
				items := place{at.depth + 1, at.shared, at.immutable}
				parts[i] = &pyValue{kind: graph.KindDict, children: m.sequence(own.children[i].children, base.children[i].children, wanted.children[i].children, 2, items)}
			} else {
				parts[i] = m.merge(own.children[i], base.children[i], wanted.children[i], at)
			}
		}
		return parts
	}
}

// sequence merges items of width values each, by position.
func (m *merger) sequence(own, base, wanted []*pyValue, width int, at place) []*pyValue {
	head := min(len(base), len(wanted)) // values at the front, which keep their index
	tail := 0                           // values at the back, which are shifted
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
	keys := make(map[string]int, len(dict.children)/2)
	for i := 0; i < len(dict.children); i += 2 {
		key := dict.children[i]
		keys[string(key.data)] = i
		if key.kind != graph.KindUnicode || !key.isText() || jsontape.MarkerOf(key.data) != jsontape.NoMarker || len(keys) <= i/2 ||
			string(key.data) == sameText {
			return nil
		}
	}
	return keys
}

// members merges a dict by key, in its own order. New keys come last.
func (m *merger) members(own, base, wanted *pyValue, baseKeys, wantedKeys map[string]int, at place) (result []*pyValue) {
	for i := 0; i < len(own.children); i += 2 {
		key, from := own.children[i], i
		if baseKeys != nil {
			from = baseKeys[string(key.data)]
		} else if m.removed == i/2 {
			continue
		}
		if to, stays := wantedKeys[string(key.data)]; stays && key.isString() {
			result = append(result, key, m.merge(own.children[i+1], base.children[from+1], wanted.children[to+1], at))
			delete(wantedKeys, string(key.data))
		}
	}
	for i := 0; i < len(wanted.children); i += 2 {
		if _, isNew := wantedKeys[string(wanted.children[i].data)]; isNew {
			result = append(result, m.adopt(wanted.children[i], nil), m.adopt(wanted.children[i+1], nil))
		}
	}
	return result
}
