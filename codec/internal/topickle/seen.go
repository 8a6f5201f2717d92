package topickle

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"slices"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
)

// The kinds of value that the writer expects to be shared when they are equal.
const (
	seenText = iota
	seenBytes
	seenGlobal
)

const longestTracked = 255 // bytes of a string

// A seenValue remembers how a string or class was last written.
type seenValue struct {
	key        []byte
	hash       uint64
	head, tail uint64 // with its length, they tell a key of up to 16 bytes from all others
	id         memoID
	distinct   bool // the last equal value was a different object
}

// predicted returns the memo entry that the next equal value is expected to be, or
// 0 if it is expected in full.
func (v *seenValue) predicted() memoID {
	if v.distinct {
		return 0
	}
	return v.id
}

// A seenID is an index into seenValues.values. Entry 0 stands for all that is too long to track.
type seenID uint32

// seenValues is a hash table of the strings and classes of one tape. Unlike a
// map it finds or adds in one step, and empties in time proportional to its use.
type seenValues struct {
	values  []seenValue
	slots   []seenID
	ofToken []seenID // saves a later pass over the tape from looking again
	arena   []byte

	// The last "module.Class" and [module, name] that were looked up: the next is mostly the same.
	lastDotted, lastNames jsontape.TokenID
}

var hashSeeds = [2]uint64{rand.Uint64(), rand.Uint64()}

// mix hashes two words. Its seeds are random, so that no record can be crafted to
// collide. They affect only the speed of the table, never the output.
func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a^hashSeeds[0], b^hashSeeds[1])
	return high ^ low
}

func (s *seenValues) reset(tokens int) {
	clear(s.values)
	s.lastDotted, s.lastNames = 0, 0
	s.values, s.arena, s.ofToken = append(s.values[:0], seenValue{}), s.arena[:0], zeroed(s.ofToken, tokens)
	s.resize(8 << bits.Len(uint(min(tokens, 1000)/4)))
}

// forget clears what was learned of each value but keeps the table, for another
// pass over the same tape.
func (s *seenValues) forget() {
	for i := range s.values {
		s.values[i].id, s.values[i].distinct = 0, false
	}
}

func zeroed[T any](buffer []T, size int) []T {
	buffer = slices.Grow(buffer[:0], size)[:size]
	clear(buffer)
	return buffer
}

func (s *seenValues) resize(size int) {
	s.slots = zeroed(s.slots, size)
	for i := 1; i < len(s.values); i++ {
		slot := s.values[i].hash & uint64(size-1)
		for s.slots[slot] != 0 {
			slot = (slot + 1) & uint64(size-1)
		}
		s.slots[slot] = seenID(i)
	}
}

// find returns the entry for key, which must last until the next reset.
func (s *seenValues) find(kind uint64, key []byte) seenID {
	if len(key) > longestTracked && kind != seenGlobal {
		return 0
	}
	if 2*len(s.values) >= len(s.slots) {
		s.resize(4 * len(s.slots))
	}
	var head, tail uint64
	n := len(key)
	hash := uint64(n) * hashSeeds[0]
	switch {
	case n >= 8:
		for i := 8; i+8 < n; i += 16 {
			hash = mix(binary.LittleEndian.Uint64(key[i:i+8]), binary.LittleEndian.Uint64(key[min(i+8, n-8):])^hash)
		}
		head, tail = binary.LittleEndian.Uint64(key), binary.LittleEndian.Uint64(key[n-8:])
	case n >= 4:
		head, tail = uint64(binary.LittleEndian.Uint32(key)), uint64(binary.LittleEndian.Uint32(key[n-4:]))
	case n > 0:
		head = uint64(key[0])<<16 | uint64(key[n/2])<<8 | uint64(key[n-1])
	}
	hash, mask := mix(head, tail^hash)+kind, uint64(len(s.slots)-1)
	slot := hash & mask
	for ; s.slots[slot] != 0; slot = (slot + 1) & mask {
		v := &s.values[s.slots[slot]]
		if v.hash == hash && v.head == head && v.tail == tail && len(v.key) == n && (n <= 16 || bytes.Equal(v.key, key)) {
			return s.slots[slot]
		}
	}
	s.slots[slot] = seenID(len(s.values))
	s.values = append(s.values, seenValue{})
	v := &s.values[len(s.values)-1]
	v.key, v.hash, v.head, v.tail = key, hash, head, tail
	return s.slots[slot]
}

// written notes that the value was written in full, and where it was memoized.
func (s *seenValues) written(entry seenID, id memoID) {
	if v := &s.values[entry]; entry != 0 {
		v.id, v.distinct = id, v.id != 0
	}
}

// findGlobal returns the entry whose key is "module\nname".
func findGlobal[T string | []byte](s *seenValues, module, name T) seenID {
	start, count := len(s.arena), len(s.values)
	s.arena = append(append(append(s.arena, module...), '\n'), name...)
	key := s.arena[start:]
	entry := s.find(seenGlobal, key)
	if len(s.values) == count {
		s.arena = s.arena[:start]
	} else if bytes.Count(key, []byte("\n")) != 1 {
		bounds.Fail("the name of a class holds a newline")
	}
	return entry
}

// wroteGetOfEntry calls tryGet for a string or a class, and reports whether that
// wrote it.
func (w *Writer) wroteGetOfEntry(entry seenID) bool {
	v := &w.seen.values[entry]
	id := v.predicted()
	if id != 0 && w.fastGet(id) {
		return true
	}
	id = w.tryGet(id)
	if id != 0 && entry != 0 {
		v.id, v.distinct = id, false
	}
	return id != 0
}
