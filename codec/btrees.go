package codec

import "strings"

// A btreeClass says which of BTrees' states a record has. A bucket's is
// (items,) or (items, next). A tree's is (children, first), or ((bucket,),)
// while it is small enough to hold its one bucket inline.
type btreeClass struct{ known, tree, keysOnly bool }

func btreeClassOf(class Class) btreeClass {
	const family = len("OO")
	if !strings.HasPrefix(class.Module, "BTrees.") || len(class.Name) < family {
		return btreeClass{}
	}
	switch strings.TrimSuffix(class.Name[family:], "Py") {
	case "Bucket":
		return btreeClass{known: true}
	case "Set":
		return btreeClass{known: true, keysOnly: true}
	case "BTree":
		return btreeClass{known: true, tree: true}
	case "TreeSet":
		return btreeClass{known: true, tree: true, keysOnly: true}
	}
	return btreeClass{}
}

// btree writes the state if it has the shape that the class promises.
func (r *renderer) btree(class btreeClass) bool {
	if !class.known {
		return false
	}
	state := r.tuple(r.state)
	if class.tree {
		if len(state) == 2 && r.kind(state[0]) == kindTuple {
			r.begin(`{"@children":`, 1)
			r.array(r.kids(state[0]))
			r.member(`,"@first":`, state[1])
			r.end("}", 1)
			return true
		}
		if len(state) != 1 || len(r.tuple(state[0])) != 1 {
			return false
		}
		state = r.tuple(r.kids(state[0])[0])
	}
	if len(state) != 1 && len(state) != 2 || r.kind(state[0]) != kindTuple {
		return false
	}
	switch items := r.kids(state[0]); {
	case class.keysOnly:
		r.begin(`{"@ks":`, 1)
		r.array(items)
	case len(items)%2 == 0:
		r.begin(`{"@kv":`, 1)
		r.pairs(items)
	default:
		return false
	}
	if len(state) == 2 {
		r.member(`,"@next":`, state[1])
	}
	r.end("}", 1)
	return true
}

func (w *writer) btree(at tokenID) {
	switch {
	case at != rootToken || !w.btreeClass.known:
		fail("@kv, @ks and @children are for the state of a BTrees class")
	case w.tokens[at].marker == markChildren:
		w.tuple(0, siteTuple, 2, func() {
			w.tupleOf(0, siteItems, w.need(at, "@children"))
			w.value(w.need(at, "@first"))
		})
	case w.btreeClass.tree:
		w.tuple(0, siteTuple, 1, func() {
			w.tuple(0, siteItems, 1, func() { w.bucket(at, siteItems) })
		})
	default:
		w.bucket(at, siteTuple)
	}
}

func (w *writer) bucket(at tokenID, s site) {
	next := w.member(at, "@next")
	w.tuple(0, s, 1+int(bit(next != 0)), func() {
		if w.tokens[at].marker == markKeys {
			w.tupleOf(0, siteItems, w.need(at, "@ks"))
		} else {
			pairs := w.need(at, "@kv")
			_, count := w.array(pairs)
			w.tuple(0, siteItems, 2*count, func() { w.pairs(pairs) })
		}
		if next != 0 {
			w.value(next)
		}
	})
}
