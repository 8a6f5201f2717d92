package topickle

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/pickle"
)

// A layout is:
//
//	version     1 byte
//	checksum    CRC-32C of the record, 4 bytes, big-endian
//	size        uvarint: the bytes of departures; absent if nothing follows
//	departures  pairs of uvarints: choices that went as predicted, then the value of one that did not
//	details     uvarints and bytes that some choices call for, in the writer's order
const (
	// Version is the version of the layouts that this build writes, and the highest that it reads.
	Version    = 1
	HeaderSize = 5
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func AppendHeader(dst, record []byte) []byte {
	return binary.BigEndian.AppendUint32(append(dst, Version), crc32.Checksum(record, castagnoli))
}

var ErrLayout = errors.New("layout is damaged")

func CheckHeader(layout []byte) error {
	if len(layout) > 0 && layout[0] > Version {
		return fmt.Errorf("layout is version %d, this build knows %d: upgrade the daemon", layout[0], Version)
	}
	if len(layout) < HeaderSize || layout[0] != Version {
		return ErrLayout
	}
	return nil
}

func MatchesHeader(layout, record []byte) bool {
	return binary.BigEndian.Uint32(layout[1:]) == crc32.Checksum(record, castagnoli)
}

// choices is the body of a layout, being either learned or replayed.
type choices struct {
	learning   bool
	run        int64 // counts down: to the next departure, or while learning from the last
	departures []byte
	details    []byte
}

const longestRun = math.MaxInt64

// choose returns observed while learning, and the same again in a replay, where
// observed is ignored.
func (c *choices) choose(predicted, observed uint64) uint64 {
	c.run--
	if c.run >= 0 && (!c.learning || observed == predicted) {
		return predicted
	}
	return c.depart(observed)
}

func (c *choices) flag(predicted, observed bool) bool {
	c.run--
	if c.run >= 0 && (!c.learning || observed == predicted) {
		return predicted
	}
	return c.depart(bit(observed)) != 0
}

func (c *choices) depart(value uint64) uint64 {
	if c.learning {
		c.departures = binary.AppendUvarint(binary.AppendUvarint(c.departures, uint64(longestRun-1-c.run)), value)
		c.run = longestRun
		return value
	}
	value = takeUvarint(&c.departures)
	c.nextRun()
	return value
}

func (c *choices) nextRun() {
	c.run = longestRun
	if len(c.departures) > 0 {
		c.run = int64(takeUvarint(&c.departures) & longestRun)
	}
}

// detail is a choice that has no prediction.
func (c *choices) detail(observed uint64) uint64 {
	if c.learning {
		c.details = binary.AppendUvarint(c.details, observed)
		return observed
	}
	return takeUvarint(&c.details)
}

func (c *choices) literal(observed []byte) []byte {
	size := c.detail(uint64(len(observed)))
	if c.learning {
		c.details = append(c.details, observed...)
		return observed
	}
	return takeBytes(&c.details, size)
}

func (c *choices) appendTo(layout []byte) []byte {
	if len(c.departures)+len(c.details) == 0 {
		return layout
	}
	return append(append(binary.AppendUvarint(layout, uint64(len(c.departures))), c.departures...), c.details...)
}

func replayOf(layout []byte) choices {
	var c choices
	if len(layout) > HeaderSize {
		c.details = layout[HeaderSize:]
		c.departures = takeBytes(&c.details, takeUvarint(&c.details))
	}
	c.nextRun()
	return c
}

func takeUvarint(from *[]byte) uint64 {
	value, size := binary.Uvarint(*from)
	if size <= 0 {
		bounds.Check(ErrLayout)
	}
	*from = (*from)[size:]
	return value
}

func takeBytes(from *[]byte, size uint64) []byte {
	if size > uint64(len(*from)) {
		bounds.Check(ErrLayout)
	}
	taken := (*from)[:size]
	*from = (*from)[size:]
	return taken
}

func (c *choices) withFrames(record []byte, observed []graph.Frame) []byte {
	count := c.choose(0, uint64(len(observed)))
	if count == 0 {
		return record
	}
	out := make([]byte, 0, len(record)+len(record)/1024+2*graph.FrameOpSize)
	var f, previous graph.Frame
	for i := range count {
		if c.learning {
			previous, f = f, observed[i]
		}
		out = append(out, takeBytes(&record, c.detail(f.Pos-previous.Pos))...)
		out = binary.LittleEndian.AppendUint64(append(out, byte(pickle.Frame)), c.detail(f.Size))
	}
	return append(out, record...)
}

// bit returns 1 for true and 0 for false.
func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}
