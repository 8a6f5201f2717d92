package merge

// An entry is a key with its value; a set's has none.
type entry struct{ key, value *value }

type bucket struct {
	entries []entry
	next    *value // the following bucket, if any
}

func (c class) mergeStates(old, committed, mine *value) (*value, error) {
	var buckets [3]bucket
	for i, state := range []*value{old, committed, mine} {
		b, err := c.bucket(state)
		if err != nil {
			return nil, err
		}
		buckets[i] = b
	}
	o, theirs, ours := buckets[0], buckets[1], buckets[2]
	for _, b := range buckets[1:] {
		if err := sameNext(o.next, b.next); err != nil {
			return nil, err
		}
	}
	if len(theirs.entries) == 0 || len(ours.entries) == 0 {
		return nil, refused("a transaction emptied the bucket") // and may have unlinked it
	}
	entries, err := mergeEntries(o.entries, theirs.entries, ours.entries)
	if err != nil {
		return nil, err
	}
	return c.state(bucket{entries, o.next}), nil
}

// sameNext compares by identity, as BTrees does. Whether two spellings of one
// reference are identical depends on the Python.
func sameNext(a, b *value) error {
	switch {
	case a == b:
		return nil
	case a != nil && b != nil && a.ref.oid == b.ref.oid:
		return unsupported("the next bucket is spelled in two ways")
	}
	return refused("a transaction split the bucket or removed the next one")
}

// bucket reads (items,) or (items, next). A tree wraps that in two more tuples.
func (c class) bucket(state *value) (b bucket, err error) {
	switch {
	case state.kind == kindNone:
		return b, nil
	case !c.tree:
	case state.isTuple(2):
		return b, refused("the tree has more than one bucket")
	case state.isTuple(1) && state.items[0].isTuple(1):
		state = state.items[0].items[0]
	default:
		return b, unsupported("the state is not that of a tree")
	}
	if state.isTuple(2) && state.items[1].kind == kindRef {
		b.next = state.items[1]
	}
	if b.next == nil && !state.isTuple(1) || state.items[0].kind != kindTuple {
		return b, unsupported("the state is not that of a bucket")
	}
	items, width := state.items[0].items, 2
	if c.set {
		width = 1
	}
	if len(items)%width != 0 {
		return b, unsupported("a key has no value")
	}
	b.entries = make([]entry, len(items)/width)
	for i := range b.entries {
		e := &b.entries[i]
		e.key = items[i*width]
		if !c.set {
			e.value = items[i*width+1]
		}
		if !fits(c.keys, e.key) || !c.set && !fits(c.values, e.value) {
			return b, unsupported("a key or value is not of the family's type")
		}
	}
	return b, nil
}

func (c class) state(b bucket) *value {
	items := make([]*value, 0, 2*len(b.entries))
	for _, e := range b.entries {
		items = append(items, e.key)
		if !c.set {
			items = append(items, e.value)
		}
	}
	state := tuple(tuple(items...))
	if b.next != nil {
		state.items = append(state.items, b.next)
	}
	if c.tree {
		return tuple(tuple(state))
	}
	return state
}
