package graph

import (
	"encoding/binary"
	"slices"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

// OIDSize is the number of bytes in an oid.
const OIDSize = 8

// OID reads an oid from bytes, a Python 2 str or ASCII text.
func (g *Graph) OID(id NodeID) (zodb.OID, bool) {
	if g.Nodes[id].Size != OIDSize || !g.IsString(id) && g.Kind(id) != KindBytes {
		return 0, false
	}
	oid := binary.BigEndian.Uint64(g.Data(id))
	isASCII := oid&0x8080808080808080 == 0
	return zodb.OID(oid), isASCII || g.Kind(id) != KindUnicode
}

// reference notes a persistent id by the rules of ZODB.serialize.referencesf.
func (p *Parser) reference(id NodeID) NodeID {
	target := id
	if items := p.Tuple(id); len(items) > 0 {
		target = items[0]
	}
	if oid, ok := p.OID(target); ok {
		p.oids = append(p.oids, oid)
		if len(p.oids) > bounds.MaxOps {
			bounds.Check(bounds.ErrTooLarge)
		}
	} else if p.Kind(id) != KindList { // a list is a weak or cross-database reference
		p.refsUnknown = true
	}
	return p.parent(KindReference, pickle.BinPersID, id)
}

// References returns each oid once, in the order of first use, or nil if they are unknown.
func (p *Parser) References() []zodb.OID {
	if p.refsUnknown {
		return nil
	}
	const few = 32
	refs := make([]zodb.OID, 0, len(p.oids))
	if len(p.oids) <= few {
		for _, oid := range p.oids {
			if !slices.Contains(refs, oid) {
				refs = append(refs, oid)
			}
		}
		return refs
	}
	seen := make(map[zodb.OID]struct{}, len(p.oids))
	for _, oid := range p.oids {
		seen[oid] = struct{}{}
		if len(seen) > len(refs) {
			refs = append(refs, oid)
		}
	}
	return refs
}

// refsOnlyContainer keeps only what a persistent id is told by: that a container
// is a list, or that it is a tuple that begins with an oid.
func (p *Parser) refsOnlyContainer(k Kind, items []slot) NodeID {
	if k == KindList {
		return ignoredList
	}
	if k == KindTuple && len(items) > 0 {
		if _, ok := p.OID(items[0].node); ok {
			id := p.add(Node{Kind: k})
			p.extend(id, items[:1])
			return id
		}
	}
	return ignoredValue
}
