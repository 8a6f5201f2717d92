package zeoproto

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func TestReadFrame_ReadsWhatAppendFrameWrote(t *testing.T) {
	t.Parallel()
	for _, size := range []int{0, 1, firstRead, firstRead + 1, 5 * firstRead} {
		payload := bytes.Repeat([]byte("abcdefg"), size)[:size]
		r := iotest.HalfReader(bytes.NewReader(AppendFrame(nil, payload)))
		frame, err := ReadFrame(r, size)
		require.NoError(t, err)
		require.Equal(t, payload, frame)
		_, err = ReadFrame(r, size)
		require.Equal(t, io.EOF, err)
	}
}

func TestReadFrame_RefusesBadInput(t *testing.T) {
	t.Parallel()
	for input, want := range map[string]error{
		"GET / HTTP/1.1\r\n": ErrFrameTooLarge,
		"\x00\x00":           io.ErrUnexpectedEOF,
		"\x00\x00\x00\x02":   io.ErrUnexpectedEOF,
		"\x00\x00\x00\x02x":  io.ErrUnexpectedEOF,
	} {
		_, err := ReadFrame(strings.NewReader(input), 1<<30)
		require.ErrorIs(t, err, want, "%q", input)
	}
}
