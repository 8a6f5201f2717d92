package edit

import (
	"slices"
	"strings"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/pickle"
)

// A dialect says how the Python that wrote a record would spell a new value.
type dialect struct {
	python2  bool
	protocol byte
}

func dialectOf(g *graph.Graph) dialect {
	return dialect{slices.ContainsFunc(g.Nodes, func(n graph.Node) bool { return n.Kind == graph.KindString }), g.Protocols[1]}
}

// mayBePython2 reports whether Python 2 may have written the record. One without
// any str gives no sign, so an old protocol is enough.
func (d dialect) mayBePython2() bool { return d.python2 || d.protocol < 3 }

// adopt returns a wanted value in the record's dialect. It takes the place of old, which may be nil.
func (m *merger) adopt(wanted, old *pyValue) *pyValue {
	switch {
	case wanted == nil:
		return nil
	case wanted.kind == graph.KindUnicode && string(wanted.data) == sameText:
		bounds.Fail("@same cannot be moved or added: write the value out")
	case wanted.kind == graph.KindUnicode || wanted.kind == graph.KindBytes:
		return &pyValue{kind: m.stringKind(wanted, old), data: wanted.data}
	case wanted.kind < graph.KindTuple || wanted.kind == graph.KindGlobal:
		return wanted
	case m.merged[wanted] != nil:
		return m.merged[wanted]
	}
	if zone := m.pytzZone(wanted, old); zone != nil {
		return zone
	}
	result := wanted.clone()
	m.merged[wanted] = result
	for i, child := range wanted.children {
		result.children[i] = m.adopt(child, nil)
	}
	switch {
	case wanted.kind == graph.KindReference && m.protocol >= 3:
		return wanted // its oid is bytes on Python 2 as well
	case wanted.setItems() != nil && m.mayBePython2():
		result.children[graph.PartCallable] = newCall("__builtin__", strings.TrimPrefix(wanted.callee(), "builtins.")).children[graph.PartCallable]
	}
	return result
}

// stringKind keeps the type of the string that is replaced. On Python 2, a new
// one is a str unless it is text beyond ASCII.
func (d dialect) stringKind(wanted, old *pyValue) graph.Kind {
	isText := wanted.kind == graph.KindUnicode
	switch {
	case !d.mayBePython2() || wanted.isText() != isText: // a str would have other JSON
		return wanted.kind
	case old != nil && (old.kind == graph.KindString || old.kind == wanted.kind):
		return old.kind
	case !d.python2 || isText && utf8.RuneCount(wanted.data) < len(wanted.data):
		return wanted.kind
	}
	return graph.KindString
}

// pytzZone spells a bare UTC offset with pytz, if the old one was, or if Python may have no timezone class.
func (d dialect) pytzZone(wanted, old *pyValue) *pyValue {
	usesPytz := d.python2 || old != nil && strings.HasPrefix(old.callee(), "pytz.")
	if !usesPytz || wanted.callee() != "datetime.timezone" || len(wanted.children[graph.PartArgs].children) != 1 {
		return nil
	}
	delta := wanted.children[graph.PartArgs].children[0]
	if delta.callee() != "datetime.timedelta" || delta.op != pickle.Reduce {
		return nil
	}
	parts := delta.children[graph.PartArgs].children
	if len(parts) != 3 || parts[1].number%60 != 0 || parts[2].number != 0 {
		return nil
	}
	if minutes := parts[0].number*24*60 + parts[1].number/60; minutes != 0 {
		return newCall("pytz", "FixedOffset", &pyValue{kind: graph.KindInt, number: minutes})
	}
	return newCall("pytz", "_UTC")
}
