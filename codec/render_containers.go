package codec

func (r *renderer) array(items []nodeID) {
	r.begin("[", 1)
	for len(items) > 0 {
		switch n := &r.nodes[items[0]]; {
		case n.kind == kindInt:
			items = r.ints(items)
			continue
		case n.textEnd != 0 && n.open == 0 && !r.noRepeats:
			r.again(n)
		case n.kind == kindNone:
			r.reserve(0)
			r.raw("null")
		case n.kind > kindExtension:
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
func (r *renderer) endItems(levels int) {
	if last := &r.out[len(r.out)-1]; *last == ',' {
		*last = ']'
		r.depth -= levels
	} else {
		r.end("]", levels)
	}
}

// ints writes the items up to the first that is no integer, and returns the rest.
func (r *renderer) ints(items []nodeID) []nodeID {
	out, nodes, last := r.out, r.nodes, firstCentury()
	for ; len(items) > 0 && nodes[items[0]].kind == kindInt && len(out) <= r.limit; items = items[1:] {
		if n := nodes[items[0]].number; last.holds(n) {
			out = last.appendItem(out, n)
		} else {
			out, last = last.moveTo(out, n)
		}
	}
	r.out = out
	r.reserve(0)
	return items
}

// intPairs is ints for keys and values.
func (r *renderer) intPairs(items []nodeID) []nodeID {
	out, nodes, last := r.out, r.nodes, firstCentury()
	for ; len(items) >= 2 && len(out) <= r.limit; items = items[2:] {
		key, value := &nodes[items[0]], &nodes[items[1]]
		if key.kind != kindInt || value.kind != kindInt {
			break
		}
		if out = append(out, '['); last.holds(key.number) {
			out = last.appendItem(out, key.number)
		} else {
			out, last = last.moveTo(out, key.number)
		}
		if uint64(value.number) < 10 {
			out = append(out, '0'+byte(value.number), ']', ',')
		} else {
			out = append(appendInt(out, value.number), ']', ',')
		}
	}
	r.out = out
	return items
}

func (r *renderer) wrapped(prefix string, items []nodeID) {
	r.begin(prefix, 1)
	r.array(items)
	r.end("}", 1)
}

// pairs writes keys and values as [[key, value], …].
func (r *renderer) pairs(items []nodeID) {
	r.begin("[", 2)
	last := firstCentury()
	for items = r.intPairs(items); len(items) > 0; items = items[2:] {
		r.raw("[")
		if key := &r.nodes[items[0]]; key.kind != kindInt {
			r.value(items[0])
			r.raw(",")
		} else if last.holds(key.number) {
			r.out = last.appendItem(r.out, key.number)
		} else {
			r.out, last = last.moveTo(r.out, key.number)
		}
		r.value(items[1])
		r.raw("],")
	}
	r.endItems(2)
}

func (r *renderer) dict(items []nodeID) {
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

func (r *renderer) hasPlainKeys(items []nodeID) bool {
	var seen map[string]bool
	if r.checkKeys {
		seen = map[string]bool{}
	}
	size := 0
	for i := 0; i < len(items); i += 2 {
		if !r.isString(items[i]) {
			return false
		}
		key := r.data(items[i])
		// One huge string as the key of many dicts would otherwise be read for each.
		if r.noRepeats && r.nodes[items[i]].rendered && r.isBulky(items[i]) {
			return false
		}
		r.departs = r.departs || i > 0 && len(key) < int(r.nodes[items[i-2]].size)
		size += len(key)
		r.reserve(size)
		if r.nodes[items[i]].textEnd == 0 && !r.isText(items[i]) || r.isMarkedString(items[i]) || markerOf(key) != noMarker || seen[string(key)] {
			return false
		}
		if r.checkKeys {
			seen[string(key)] = true
		}
	}
	return true
}
