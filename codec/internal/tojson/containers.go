package tojson

import (
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/internal/jsontext"
)

func (r *Renderer) array(items []graph.NodeID) {
	r.begin("[", 1)
	for len(items) > 0 {
		switch n := &r.Nodes[items[0]]; {
		case n.Kind == graph.KindInt:
			items = r.ints(items)
			continue
		case n.TextEnd != 0 && n.Open == 0 && !r.NoRepeats:
			r.copyJSON(n)
		case n.Kind == graph.KindNone:
			r.reserve(0)
			r.raw("null")
		case n.Kind > graph.KindExtension:
			r.reserve(0)
			r.repeatable(items[0], n)
		default:
			r.value(items[0])
		}
		r.raw(",")
		items = items[1:]
	}
	r.endItems(1)
}

// endItems closes an array whose items each have a comma after them.
func (r *Renderer) endItems(levels int) {
	if last := &r.out[len(r.out)-1]; *last == ',' {
		*last = ']'
		r.depth -= levels
	} else {
		r.end("]", levels)
	}
}

// ints writes the items up to the first that is no integer, and returns the rest.
func (r *Renderer) ints(items []graph.NodeID) []graph.NodeID {
	out, nodes, last := r.out, r.Nodes, jsontext.FirstPrefix()
	for ; len(items) > 0 && nodes[items[0]].Kind == graph.KindInt && len(out) <= r.limit; items = items[1:] {
		if n := nodes[items[0]].Number; last.Holds(n) {
			out = last.AppendItem(out, n)
		} else {
			out, last = last.MoveTo(out, n)
		}
	}
	r.out = out
	r.reserve(0)
	return items
}

// intPairs writes pairs up to the first that is not two integers, and returns the
// rest.
func (r *Renderer) intPairs(items []graph.NodeID) []graph.NodeID {
	out, nodes, last := r.out, r.Nodes, jsontext.FirstPrefix()
	for ; len(items) >= 2 && len(out) <= r.limit; items = items[2:] {
		key, value := &nodes[items[0]], &nodes[items[1]]
		if key.Kind != graph.KindInt || value.Kind != graph.KindInt {
			break
		}
		out = append(out, '[')
		if last.Holds(key.Number) {
			out = last.AppendItem(out, key.Number)
		} else {
			out, last = last.MoveTo(out, key.Number)
		}
		if uint64(value.Number) < 10 {
			out = append(out, '0'+byte(value.Number), ']', ',')
		} else {
			out = append(jsontext.AppendInt(out, value.Number), ']', ',')
		}
	}
	r.out = out
	return items
}

func (r *Renderer) wrapped(prefix string, items []graph.NodeID) {
	r.begin(prefix, 1)
	r.array(items)
	r.end("}", 1)
}

// pairs writes keys and values as [[key, value], …].
func (r *Renderer) pairs(items []graph.NodeID) {
	r.begin("[", 2)
	last := jsontext.FirstPrefix()
	for items = r.intPairs(items); len(items) > 0; items = items[2:] {
		r.raw("[")
		if key := &r.Nodes[items[0]]; key.Kind != graph.KindInt {
			r.value(items[0])
			r.raw(",")
		} else if last.Holds(key.Number) {
			r.out = last.AppendItem(r.out, key.Number)
		} else {
			r.out, last = last.MoveTo(r.out, key.Number)
		}
		r.value(items[1])
		r.raw("],")
	}
	r.endItems(2)
}

func (r *Renderer) dict(items []graph.NodeID) {
	if !r.hasPlainKeys(items) {
		r.begin(`{"@d":`, 1)
		r.pairs(items)
		r.end("}", 1)
		return
	}
	r.begin("{", 1)
	for i := 0; i < len(items); i += 2 {
		if i > 0 {
			r.raw(",")
		}
		r.text(items[i])
		r.raw(":")
		r.value(items[i+1])
	}
	r.end("}", 1)
}

// hasPlainKeys reports whether a dict can be a JSON object, or else needs @d.
func (r *Renderer) hasPlainKeys(items []graph.NodeID) bool {
	var seen map[string]bool
	if r.CheckKeys {
		seen = map[string]bool{}
	}
	size := 0
	for i := 0; i < len(items); i += 2 {
		if !r.IsString(items[i]) {
			return false
		}
		key := r.Data(items[i])
		// A long key that was written before becomes @same, and is not scanned again for each dict.
		if r.NoRepeats && r.Nodes[items[i]].Rendered && r.isBulky(items[i]) {
			return false
		}
		r.Departs = r.Departs || i > 0 && len(key) < int(r.Nodes[items[i-2]].Size)
		size += len(key)
		r.reserve(size)
		notText := r.Nodes[items[i]].TextEnd == 0 && !r.IsText(items[i]) || r.isMarkedString(items[i])
		if notText || jsontape.MarkerOf(key) != jsontape.NoMarker || seen[string(key)] {
			return false
		}
		if r.CheckKeys {
			seen[string(key)] = true
		}
	}
	return true
}
