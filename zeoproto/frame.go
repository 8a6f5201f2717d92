// Package zeoproto reads and writes the ZEO 5 protocol: frames, their two encodings,
// and the Python exceptions that stand for our errors. It opens no sockets and runs no SQL.
//
// A frame is a length of four bytes and a message. A message is the tuple (id, flag,
// method, arguments), as a pickle or as msgpack. A server calls [ReadFrame], then
// [Encoding.Decode], reads the arguments with [Args], and answers with
// [Encoding.AppendReply] or [Encoding.AppendError].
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

	// A peer could declare a huge frame and send nothing. So the buffer starts at no
	// more than firstRead bytes, and grows by the factor readGrowth as it fills.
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
		have = len(frame)
		if have == size {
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
