package graph

import (
	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
)

// A Frame is a FRAME opcode, at its position in the record without them.
type Frame struct{ Pos, Size uint64 }

// FrameOpSize is the size of a FRAME opcode with its argument. Frames may fall
// between any two opcodes, so they are taken out before the writer learns, and put
// back after it has written.
const FrameOpSize = 9

func withoutFrames(record []byte, frames []Frame) []byte {
	out := make([]byte, 0, len(record))
	for _, f := range frames {
		size := int(f.Pos) - len(out)
		out, record = append(out, record[:size]...), record[size+FrameOpSize:]
	}
	return append(out, record...)
}

func (p *Parser) frame(pos int, size uint64) {
	if size > uint64(len(p.Record)-pos-FrameOpSize) {
		bounds.Check(pickle.ErrTruncated)
	}
	if !p.refsOnly {
		p.Frames = append(p.Frames, Frame{uint64(pos - FrameOpSize*len(p.Frames)), size})
	}
}
