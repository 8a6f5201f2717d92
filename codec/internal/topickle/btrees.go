package topickle

import (
	"strings"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
)

// A BTreeClass says which of BTrees' states a record has. A bucket's is
// (items,) or (items, next). A tree's is (children, first), or ((bucket,),)
// while it is small enough to hold its one bucket inline.
type BTreeClass struct{ Known, Tree, KeysOnly bool }

// BTreeClassOf tells a class of the BTrees package by its name. For any other,
// Known is false.
func BTreeClassOf(class graph.Class) BTreeClass {
	const family = len("OO")
	if !strings.HasPrefix(class.Module, "BTrees.") || len(class.Name) < family {
		return BTreeClass{}
	}
	switch strings.TrimSuffix(class.Name[family:], "Py") {
	case "Bucket":
		return BTreeClass{Known: true}
	case "Set":
		return BTreeClass{Known: true, KeysOnly: true}
	case "BTree":
		return BTreeClass{Known: true, Tree: true}
	case "TreeSet":
		return BTreeClass{Known: true, Tree: true, KeysOnly: true}
	}
	return BTreeClass{}
}

func (w *Writer) btree(at jsontape.TokenID) {
	switch {
	case at != jsontape.RootToken || !w.btreeClass.Known:
		bounds.Fail("@kv, @ks and @children are for the state of a BTrees class")
	case w.Tokens[at].Marker == jsontape.MarkChildren:
		w.tuple(0, positionTuple, 2, func() {
			w.tupleOf(0, positionItems, w.Require(at, "@children"))
			w.value(w.Require(at, "@first"))
		})
	case w.btreeClass.Tree:
		w.tuple(0, positionTuple, 1, func() {
			w.tuple(0, positionItems, 1, func() { w.bucket(at, positionItems) })
		})
	default:
		w.bucket(at, positionTuple)
	}
}

func (w *Writer) bucket(at jsontape.TokenID, where position) {
	next := w.Member(at, "@next")
	w.tuple(0, where, 1+int(bit(next != 0)), func() {
		if w.Tokens[at].Marker == jsontape.MarkKeys {
			w.tupleOf(0, positionItems, w.Require(at, "@ks"))
		} else {
			pairs := w.Require(at, "@kv")
			_, count := w.Array(pairs)
			w.tuple(0, positionItems, 2*count, func() { w.pairs(pairs) })
		}
		if next != 0 {
			w.value(next)
		}
	})
}
