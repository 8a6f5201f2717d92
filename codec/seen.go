package codec

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"slices"
)

// The kinds of value that the writer expects to be shared when they are equal.
const (
	seenText = iota
	seenBytes
	seenGlobal
)

// A seenValue remembers how a string or class was last written.
type seenValue struct {
	key      []byte
	hash     uint64
	id       memoID
	distinct bool // the last equal value was a different object
}

func (v *seenValue) predicted() memoID {
	if v.distinct {
		return 0
	}
	return v.id
}

func (v *seenValue) recalled(id memoID) bool {
	if id != 0 {
		v.id, v.distinct = id, false
	}
	return id != 0
}

func (v *seenValue) written(id memoID) { v.id, v.distinct = id, v.id != 0 }

// seenValues is a hash table that, unlike a map, finds or adds in one step and
// empties in time proportional to its use.
type seenValues struct {
	values []seenValue
	slots  []uint32 // index into values, plus one
	arena  []byte
	spare  seenValue // for what is too long to track
}

var hashSeeds = [2]uint64{rand.Uint64(), rand.Uint64()}

// hashOf is seeded, so that no record can be made to collide, and quick on short keys.
func hashOf(key []byte) uint64 {
	mix := func(a, b uint64) uint64 {
		high, low := bits.Mul64(a^hashSeeds[0], b^hashSeeds[1])
		return high ^ low
	}
	n := len(key)
	hash := uint64(n) * hashSeeds[0]
	switch {
	case n >= 8:
		for i := 0; i+16 < n; i += 16 {
			hash = mix(binary.LittleEndian.Uint64(key[i:]), binary.LittleEndian.Uint64(key[i+8:])^hash)
		}
		return mix(binary.LittleEndian.Uint64(key[max(0, n-16):]), binary.LittleEndian.Uint64(key[n-8:])^hash)
	case n >= 4:
		return mix(uint64(binary.LittleEndian.Uint32(key))<<32|uint64(binary.LittleEndian.Uint32(key[n-4:])), hash)
	case n > 0:
		return mix(uint64(key[0])<<48|uint64(key[n/2])<<24|uint64(key[n-1]), hash)
	}
	return 0
}

func (s *seenValues) reset(tokens int) {
	s.values, s.arena = s.values[:0], s.arena[:0]
	s.resize(8 << bits.Len(uint(min(tokens, 1000)/4)))
}

func (s *seenValues) resize(size int) {
	s.slots = slices.Grow(s.slots[:0], size)[:size]
	clear(s.slots)
	for i, v := range s.values {
		slot := v.hash & uint64(size-1)
		for s.slots[slot] != 0 {
			slot = (slot + 1) & uint64(size-1)
		}
		s.slots[slot] = uint32(i + 1)
	}
}

// find returns the entry for key, which is valid until the next find.
func (s *seenValues) find(kind uint64, key []byte) *seenValue {
	if len(key) > shortString && kind != seenGlobal {
		s.spare = seenValue{}
		return &s.spare
	}
	if 2*len(s.values) >= len(s.slots) {
		s.resize(4 * len(s.slots))
	}
	hash, mask := hashOf(key)+kind, uint64(len(s.slots)-1)
	slot := hash & mask
	for ; s.slots[slot] != 0; slot = (slot + 1) & mask {
		if v := &s.values[s.slots[slot]-1]; v.hash == hash && bytes.Equal(v.key, key) {
			return v
		}
	}
	s.values = append(s.values, seenValue{key: key, hash: hash})
	s.slots[slot] = uint32(len(s.values))
	return &s.values[len(s.values)-1]
}

// keep turns what appendTo adds into a key that lasts until the next reset.
func (s *seenValues) keep(appendTo func([]byte) ([]byte, error)) []byte {
	start := len(s.arena)
	arena, err := appendTo(s.arena)
	check(err)
	s.arena = arena
	return arena[start:]
}

func globalKey[T string | []byte](s *seenValues, module, name T) []byte {
	start := len(s.arena)
	s.arena = append(append(append(s.arena, module...), 0), name...)
	return s.arena[start:]
}
