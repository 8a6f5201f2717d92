package graph

import (
	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
)

// MemoIndex returns the index that a GET or PUT opcode names.
func MemoIndex(op pickle.Op, arg []byte) uint32 {
	if op == pickle.BinPut || op == pickle.BinGet {
		return uint32(arg[0])
	}
	index, err := pickle.MemoIndex(op, arg)
	bounds.Check(err)
	return index
}

// A memo maps the indexes of PUT and GET to nodes. An index far beyond those
// in use takes no more room than any other.
type memo struct {
	dense  []NodeID
	sparse map[uint32]NodeID
	count  uint32
}

func (m *memo) reset() { m.dense, m.sparse, m.count = m.dense[:0], nil, 0 }

func (m *memo) put(index uint32, id NodeID) {
	if int(index) >= len(m.dense) && index > m.count+256 {
		if m.sparse == nil {
			m.sparse = map[uint32]NodeID{}
		}
		m.count += uint32(bit(m.sparse[index] == 0))
		m.sparse[index] = id
	} else {
		for int(index) >= len(m.dense) {
			m.dense = append(m.dense, 0)
		}
		m.count += uint32(bit(m.dense[index] == 0 && m.sparse[index] == 0))
		m.dense[index] = id
	}
	if len(m.dense) > bounds.MaxDenseMemo || len(m.sparse) > bounds.MaxSparseMemo {
		bounds.Check(bounds.ErrTooLarge)
	}
}

func (m *memo) get(index uint32) NodeID {
	if int(index) < len(m.dense) && m.dense[index] != 0 {
		return m.dense[index]
	}
	id := m.sparse[index]
	if id == 0 {
		bounds.Fail("GET of %d, which was never PUT", index)
	}
	return id
}

// IsPut reports whether an opcode adds to the memo.
func IsPut(op pickle.Op) bool {
	return op == pickle.BinPut || op == pickle.LongBinPut || op == pickle.Memoize || op == pickle.Put
}
