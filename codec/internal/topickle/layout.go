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
	Version = 1
	// HeaderSize is the size of the version and the checksum.
	HeaderSize = 5
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// AppendHeader appends the version and the record's checksum. That alone is the
// layout of a record without departures.
func AppendHeader(dst, record []byte) []byte {
	return binary.BigEndian.AppendUint32(append(dst, Version), crc32.Checksum(record, castagnoli))
}

// ErrLayout means that a layout is cut short or makes no sense.
var ErrLayout = errors.New("layout is damaged")

// CheckHeader returns an error unless this build can read the layout.
func CheckHeader(layout []byte) error {
	if len(layout) > 0 && layout[0] > Version {
		return fmt.Errorf("layout is version %d, this build knows %d: upgrade the daemon", layout[0], Version)
	}
	if len(layout) < HeaderSize || layout[0] != Version {
		return ErrLayout
	}
	return nil
}

// MatchesHeader reports whether the record has the checksum in a layout that
// passed CheckHeader.
func MatchesHeader(layout, record []byte) bool {
	return binary.BigEndian.Uint32(layout[1:]) == crc32.Checksum(record, castagnoli)
}

// choices is the body of a layout, being either learned or replayed.
type choices struct {
	learning   bool
	run        int64 // choices left before the next departure; while learning, it counts down from longestRun
	departures []byte
	details    []byte
}

// longestRun stands for "no departure is coming".
const longestRun = math.MaxInt64

// choose makes one choice. While learning, it returns observed, and notes a
// departure if that is not predicted. In a replay it ignores observed, and returns
// the same value as it did while learning.
func (c *choices) choose(predicted, observed uint64) uint64 {
	c.run--
	if c.run >= 0 && (!c.learning || observed == predicted) {
		return predicted
	}
	return c.depart(observed)
}

// flag is choose for a choice between yes and no.
func (c *choices) flag(predicted, observed bool) bool {
	c.run--
	if c.run >= 0 && (!c.learning || observed == predicted) {
		return predicted
	}
	return c.depart(bit(observed)) != 0
}

// depart writes a departure while learning, and reads one in a replay.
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

// detail passes a number through the layout. It has no prediction, and does not
// count as a choice.
func (c *choices) detail(observed uint64) uint64 {
	if c.learning {
		c.details = binary.AppendUvarint(c.details, observed)
		return observed
	}
	return takeUvarint(&c.details)
}

// literal passes bytes through the layout.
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

// replayOf returns the choices that a layout holds. With a nil layout, all go as
// predicted.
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

// withFrames puts the FRAME opcodes back into a record that was written without
// them.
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
