package tojson

import (
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/topickle"
)

// btree writes the state if it has the shape that the class promises.
func (r *Renderer) btree(class topickle.BTreeClass) bool {
	if !class.Known {
		return false
	}
	state := r.Tuple(r.State)
	if class.Tree {
		if len(state) == 2 && r.Kind(state[0]) == graph.KindTuple {
			r.begin(`{"@children":`, 1)
			r.array(r.Children(state[0]))
			r.member(`,"@first":`, state[1])
			r.end("}", 1)
			return true
		}
		if len(state) != 1 || len(r.Tuple(state[0])) != 1 {
			return false
		}
		state = r.Tuple(r.Children(state[0])[0])
	}
	if len(state) != 1 && len(state) != 2 || r.Kind(state[0]) != graph.KindTuple {
		return false
	}
	switch items := r.Children(state[0]); {
	case class.KeysOnly:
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
