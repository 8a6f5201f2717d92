package filestorage

import (
	"encoding/binary"
	"sync"

	"pgjsonb-storaged/internal/zodb"
)

// A numbering remembers the new tids of renumbered transactions, by their offsets, since
// later records may point back into them. The readers of one Source share it.
type numbering struct {
	mu   sync.Mutex
	tids map[int64]zodb.TID
}

func (n *numbering) remember(t *Transaction) {
	if !t.Renumbered() {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.tids == nil {
		n.tids = map[int64]zodb.TID{}
	}
	n.tids[t.Offset] = t.TID
}

func (n *numbering) lookUp(offset int64) (tid zodb.TID, renumbered bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	tid, renumbered = n.tids[offset]
	return tid, renumbered
}

// dataTxn returns the tid of the transaction that a record of t points back into, or zero
// if that is no earlier one. The tid in the record there may be another, so it is not used.
func (r *Reader) dataTxn(t *Transaction, back int64) (zodb.TID, error) {
	h, err := r.back.recordHeader(back)
	if err != nil {
		return 0, err
	}
	header, err := r.back.at(h.transaction, transactionHeaderSize)
	if err != nil {
		return 0, err
	}
	tid, renumbered := r.numbering.lookUp(h.transaction)
	if !renumbered {
		tid = zodb.TID(binary.BigEndian.Uint64(header))
	}
	if h.transaction == t.Offset || tid >= t.TID {
		return 0, nil
	}
	return tid, nil
}
