package storage

import (
	"iter"

	"pgjsonb-storaged/internal/zodb"
)

// A plan is what one attempt at a vote will write. Merges and undos are true only
// while that attempt holds the lock, so they never replace what the client sent.
type plan struct {
	stores  *changes // the client's
	derived changes  // merges and undos
	// The checksums of the blobs that undos or a rollback bring back, each from its change's dataTxn.
	blobSums map[zodb.OID][]byte

	// What the client must merge before the undos can go on.
	clientMerges     []UndoMerge
	clientMergeBytes int
}

func (p *plan) setBlob(oid zodb.OID, checksum []byte) {
	if checksum == nil {
		delete(p.blobSums, oid)
	} else {
		p.blobSums[oid] = checksum
	}
}

func (p *plan) get(oid zodb.OID) (change, bool) {
	if c, ok := p.derived.get(oid); ok {
		return c, true
	}
	return p.stores.get(oid)
}

// all yields one change for each object, in the order of the commit.
func (p *plan) all() iter.Seq[change] {
	return func(yield func(change) bool) {
		for _, c := range p.stores.list {
			if derived, ok := p.derived.get(c.oid); ok {
				c = derived
			}
			if !yield(c) {
				return
			}
		}
		for _, c := range p.derived.list {
			if _, stored := p.stores.get(c.oid); !stored && !yield(c) {
				return
			}
		}
	}
}

// changed lists what the client must drop from its cache. That includes restored
// objects, which the stock client does not keep track of.
func (p *plan) changed() []zodb.OID {
	var oids []zodb.OID
	for c := range p.all() {
		if _, derived := p.derived.get(c.oid); derived || c.restored {
			oids = append(oids, c.oid)
		}
	}
	return oids
}
