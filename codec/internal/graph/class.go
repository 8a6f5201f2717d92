package graph

import "pgjsonb-storaged/codec/internal/jsontext"

// ClassCache holds recent classes, so that the rows of one class share its two
// strings.
type ClassCache [64]Class

// Of returns the class of a parsed record.
func (c *ClassCache) Of(g *Graph) Class {
	if g.Kind(g.Class) != KindGlobal {
		return g.readClass()
	}
	ids := g.Children(g.Class)
	if !g.IsString(ids[1]) {
		return Class{}
	}
	const goldenRatio = 0x9e3779b97f4a7c15 // spreads the names over the high bits
	hash := (jsontext.WordAt(g.Data(ids[1]), 0) + uint64(g.Nodes[ids[1]].Size)) * goldenRatio
	known := &c[hash>>58] // the top six bits
	if !g.Equals(ids[0], known.Module) || !g.Equals(ids[1], known.Name) {
		*known = g.readClass()
	}
	return *known
}

// readClass reads the first pickle: a class, (class, args) or ((module, name), args).
func (g *Graph) readClass() Class {
	class := g.Class
	if pair := g.Tuple(class); len(pair) == 2 {
		class = pair[0]
	}
	if g.Kind(class) != KindGlobal && len(g.Tuple(class)) != 2 {
		return Class{}
	}
	names := g.Children(class)
	for _, id := range names {
		if !g.IsName(id) {
			return Class{}
		}
	}
	both, split := string(g.Data(names[0]))+string(g.Data(names[1])), g.Nodes[names[0]].Size
	return Class{both[:split], both[split:]}
}

// A Class names the class of a record. Both names are empty if it is unknown.
type Class struct{ Module, Name string }
