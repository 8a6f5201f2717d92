package zeoproto

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzDecodePickle(f *testing.F) { fuzzDecode(f, Pickle) }

func FuzzDecodeMsgpack(f *testing.F) { fuzzDecode(f, Msgpack) }

var pickleSeeds = []string{
	"\x80\x03}q\x00(U\x01acdatetime\ndate\nq\x01C\x04\x07\xe4\x01\x01\x85RK\x01h\x01)\x81}bu.",
	"(dp0\nS'a'\np1\nc__builtin__\nset\n((lI1\naL2L\naF1.5\natRsVb\n(im\nC\ng1\nbs.",
	"\x80\x04}\x94(\x8c\x01a\x8f(K\x01\x90\x8c\x01b(K\x02\x91N\x8c\x08builtins\x8c\x04dict\x93)RNNsu.",
	"}Ncbuiltins\nValueError\n)Rs.",
}

// Whatever decodes can be sent to a client, in either encoding.
func fuzzDecode(f *testing.F, e Encoding) {
	for _, s := range slices.Concat(commonValues, pickleValues) {
		if frame := e.AppendCall(nil, "call", s.value); len(frame) < 1000 {
			f.Add(frame[headerSize:])
		}
	}
	for _, seed := range pickleSeeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if m, err := e.Decode(frame); err == nil {
			m.IsHeartbeat()
			e.AppendError(nil, m.ID, ErrBadArgument)
		}
		v, err := e.DecodeValue(frame)
		if err != nil {
			return
		}
		for _, to := range encodings {
			reply, err := to.appendMessage(nil, 0, flagResult, replyMethod, v)
			require.NoError(t, err)
			requireReadable(t, func() (any, error) { return to.DecodeValue(reply[headerSize:]) })
		}
	})
}

func FuzzUnpickleExtension(f *testing.F) {
	for _, seed := range pickleSeeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		extension, err := UnpickleExtension(data)
		if err != nil {
			return
		}
		stored, err := PickleExtension(extension)
		require.NoError(t, err)
		requireReadable(t, func() (any, error) { return UnpickleExtension(stored) })
	})
}

// requireReadable allows for a value that was just inside the limits.
func requireReadable(t *testing.T, decode func() (any, error)) {
	t.Helper()
	if _, err := decode(); !errors.Is(err, errTooDeep) && !errors.Is(err, errTooMany) {
		require.NoError(t, err)
	}
}

func FuzzReadFrame(f *testing.F) {
	f.Add(AppendFrame(nil, []byte("Z5")))
	f.Fuzz(func(t *testing.T, input []byte) {
		if frame, err := ReadFrame(bytes.NewReader(input), 1<<20); err == nil {
			require.True(t, bytes.HasPrefix(input, AppendFrame(nil, frame)))
		}
	})
}
