package pickle

import (
	"cmp"
	"encoding/json"
	"math/big"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"
)

// askPython evaluates an expression that yields rows. In it, dump(value, protocol)
// is a pickle without PROTO, STOP and memo. Bytes reach Go as base64.
func askPython[Row any](t *testing.T, expression string) (rows []Row) {
	t.Helper()
	cmd := exec.Command(cmp.Or(os.Getenv("PGJSONB_TEST_PYTHON"), "python3"), "-c", `
import base64, json, pickle, pickletools, sys
def dump(value, protocol):
    return pickletools.optimize(pickle.dumps(value, protocol))[2 if protocol >= 2 else 0:-1]
json.dump(list(eval(sys.argv[1])), sys.stdout, default=lambda data: base64.b64encode(data).decode())`, expression)
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(output, &rows))
	require.NotEmpty(t, rows)
	return rows
}

func TestIntegerWriters_MatchPythonAroundEveryBoundary(t *testing.T) {
	type row struct {
		N                    *big.Int
		Binary, Text, Digits []byte
	}
	rows := askPython[row](t, `(
		dict(N=n, Binary=dump(n, 3), Text=dump(n, 0), Digits=pickle.encode_long(n))
		for bits in [*range(73), *range(2030, 2050)] for sign in (1, -1) for step in (-1, 0, 1)
		for n in [sign * 2**bits + step])`)
	for _, r := range rows {
		require.Equal(t, "x"+string(r.Binary), string(AppendBigInt([]byte("x"), r.N)), r.N)
		require.Equal(t, r.Text, AppendDecimal(nil, Op(r.Text[0]), r.N), r.N)
		if !r.N.IsInt64() {
			continue
		}
		n := r.N.Int64()
		require.Equal(t, r.Binary, AppendInt(nil, n), n)
		require.Equal(t, append([]byte{byte(Long1), byte(len(r.Digits))}, r.Digits...), AppendLong1(nil, n), n)
		if small := int32(n); int64(small) == n {
			require.Equal(t, r.Binary, AppendInt32(nil, small), n)
			require.Equal(t, r.Binary, AppendInt32As(nil, IntOp(small), small), n)
		}
	}
}

func TestAppendInt32As_KeepsAWiderOpcode(t *testing.T) {
	require.Equal(t, "M\x07\x00", string(AppendInt32As(nil, BinInt2, 7)))
	require.Equal(t, "J\x07\x00\x00\x00", string(AppendInt32As(nil, BinInt, 7)))
}

func TestAppendShortOrLong_MatchesPython(t *testing.T) {
	type row struct {
		N          uint32
		Bytes, Get []byte
	}
	rows := askPython[row](t, `(
		dict(N=n, Bytes=dump(bytes(n), 3)[:-n or None], Get=pickle._Pickler(sys.stdout, 3).get(n))
		for n in (0, 1, 255, 256, 65535, 65536, 0x01020304))`)
	for _, r := range rows {
		require.Equal(t, r.Bytes, AppendShortOrLong(nil, ShortBinBytes, BinBytes, r.N), r.N)
		require.Equal(t, r.Get, AppendShortOrLong(nil, BinGet, LongBinGet, r.N), r.N)
	}
}
