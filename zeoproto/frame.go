// Package zeoproto is the ZEO 5 wire: frames, their two encodings, and the
// Python exceptions that stand for our errors. It knows no sockets and no SQL.
//
// Decoding builds data only, in memory proportionate to the frame. Encoding
// appends to the caller's buffer, and writes only what a stock client can read.
package zeoproto

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// ErrFrameTooLarge refuses a frame by its declared length.
var ErrFrameTooLarge = errors.New("frame too large")

const (
	headerSize = 4

	// A declared length is believed up to firstRead bytes. Beyond that, the
	// buffer is at most readGrowth times what has arrived.
	firstRead  = 128 << 10
	readGrowth = 4
)

// ReadFrame reads one frame of at most limit bytes into a fresh slice. The
// error is io.EOF only if r ended between two frames.
func ReadFrame(r io.Reader, limit int) ([]byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	declared := binary.BigEndian.Uint32(header[:])
	if int64(declared) > int64(limit) {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrFrameTooLarge, declared, limit)
	}
	size := int(declared)
	frame := make([]byte, min(size, firstRead))
	for have := 0; ; {
		if _, err := io.ReadFull(r, frame[have:]); err != nil {
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			return nil, fmt.Errorf("read a frame of %d bytes: %w", size, err)
		}
		if have = len(frame); have == size {
			return frame, nil
		}
		larger := make([]byte, min(int64(size), int64(have)*readGrowth))
		copy(larger, frame)
		frame = larger
	}
}

// AppendFrame appends payload, which must be under 4 GiB, as one frame.
func AppendFrame(buf, payload []byte) []byte {
	return append(binary.BigEndian.AppendUint32(buf, uint32(len(payload))), payload...)
}
