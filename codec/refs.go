package codec

import (
	"encoding/binary"
	"slices"

	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

const oidSize = 8

// oid reads an oid in any of its spellings.
func (g *graph) oid(id nodeID) (zodb.OID, bool) {
	if g.nodes[id].size != oidSize || !g.isString(id) && g.kind(id) != kindBytes {
		return 0, false
	}
	oid := binary.BigEndian.Uint64(g.data(id))
	isASCII := oid&0x8080808080808080 == 0
	return zodb.OID(oid), isASCII || g.kind(id) != kindUnicode
}

// reference notes a persistent id by the rules of ZODB.serialize.referencesf.
func (p *parser) reference(id nodeID) nodeID {
	target := id
	if items := p.tuple(id); len(items) > 0 {
		target = items[0]
	}
	if oid, ok := p.oid(target); ok {
		if p.oids = append(p.oids, oid); len(p.oids) > maxOps {
			check(errTooLarge)
		}
	} else if p.kind(id) != kindList { // a list is a weak or cross-database reference
		p.strangeOID = true
	}
	return p.parent(kindReference, pickle.BinPersID, id)
}

// references returns each oid once, in the order of first use, or nil if they are unknown.
func (p *parser) references() []zodb.OID {
	if p.strangeOID {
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
		if seen[oid] = struct{}{}; len(seen) > len(refs) {
			refs = append(refs, oid)
		}
	}
	return refs
}

// leanContainer keeps of a container what decides whether it is a reference.
func (p *parser) leanContainer(k kind, items []slot) nodeID {
	if k == kindList {
		return leanList
	}
	if k == kindTuple && len(items) > 0 {
		if _, ok := p.oid(items[0].node); ok {
			id := p.add(node{kind: k})
			p.extend(id, items[:1])
			return id
		}
	}
	return leanValue
}
