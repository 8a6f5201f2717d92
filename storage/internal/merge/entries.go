package merge

// A cursor walks one revision's entries in key order.
type cursor struct {
	entries []entry
	taken   int
}

// mergeEntries visits every key of the three revisions once, in order, and
// decides its fate by which of them have it.
func mergeEntries(old, committed, mine []entry) ([]entry, error) {
	var c comparer
	cursors := [3]cursor{{entries: old}, {entries: committed}, {entries: mine}}
	for _, revision := range cursors {
		c.requireAscending(revision.entries)
	}
	merged := make([]entry, 0, max(len(committed), len(mine)))
	for {
		least := c.takeLeast(&cursors)
		if least == [3]*entry{} || c.err != nil {
			return merged, c.err
		}
		kept, reason := c.decide(least[0], least[1], least[2])
		switch {
		case c.err != nil:
			return nil, c.err
		case reason != "":
			return nil, refused(reason)
		case kept != nil:
			merged = append(merged, *kept)
		case cursors[1].taken == 0 || cursors[2].taken == 0:
			// The parent node may have changed with it. This also means that a
			// merged bucket is never empty.
			return nil, refused("a transaction deleted the bucket's first key")
		}
	}
}

// decide returns the entry to keep, nil to delete it, or a reason to refuse.
// Its arguments have one key, and are nil where a revision lacks it.
func (c *comparer) decide(old, committed, mine *entry) (kept *entry, reason string) {
	switch {
	case old == nil && committed == nil:
		return mine, ""
	case old == nil && mine == nil:
		return committed, ""
	case old == nil:
		return nil, "both transactions inserted the same key"
	case committed == nil && mine == nil:
		return nil, "both transactions deleted the same key"
	case committed != nil && c.unchanged(old, committed):
		return mine, ""
	case mine != nil && c.unchanged(old, mine):
		return committed, ""
	case committed == nil || mine == nil:
		return nil, "one transaction deleted a key and the other changed its value"
	}
	return nil, "both transactions changed the same key's value" // even to the same one
}

func (c *comparer) unchanged(old, now *entry) bool {
	return old.value == nil || c.compare(old.value, now.value) == 0
}

// takeLeast advances the cursors that are at the least key, and returns their
// entries. It compares every pair, so that it fails wherever BTrees could.
func (c *comparer) takeLeast(cursors *[3]cursor) [3]*entry {
	var heads [3]*entry
	for i, at := range cursors {
		if at.taken < len(at.entries) {
			heads[i] = &at.entries[at.taken]
		}
	}
	least := heads
	for _, pair := range [...][2]int{{0, 1}, {0, 2}, {1, 2}} {
		a, b := pair[0], pair[1]
		if heads[a] == nil || heads[b] == nil {
			continue
		}
		if order := c.compare(heads[a].key, heads[b].key); order > 0 {
			least[a] = nil
		} else if order < 0 {
			least[b] = nil
		}
	}
	for i, e := range least {
		if e != nil {
			cursors[i].taken++
		}
	}
	return least
}

func (c *comparer) requireAscending(entries []entry) {
	for i := 1; i < len(entries) && c.err == nil; i++ {
		if c.compare(entries[i-1].key, entries[i].key) >= 0 {
			c.fail("the keys are out of order")
		}
	}
}
