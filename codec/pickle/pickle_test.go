package pickle

import (
	"math"
	"math/big"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestScanner_YieldsArgumentsWithoutDelimiters(t *testing.T) {
	scanner := NewScanner([]byte("\x80\x03cm\nC\nX\x02\x00\x00\x00hiI7\n."))
	var got []string
	for !scanner.Done() {
		op, arg, err := scanner.Next()
		require.NoError(t, err)
		got = append(got, op.String()+" "+string(arg))
	}
	require.Equal(t, []string{"PROTO \x03", "GLOBAL m\nC", "BINUNICODE hi", "INT 7", "STOP "}, got)
}

func TestScanner_StaysPutOnBadInput(t *testing.T) {
	for input, want := range map[string]error{
		"": ErrTruncated, "J\x01": ErrTruncated, "cm\nC": ErrTruncated, "\xff": ErrOpcode,
		"\x8e\xff\xff\xff\xff\xff\xff\xff\xffx": ErrTruncated,
	} {
		scanner := NewScanner([]byte(input))
		_, _, err := scanner.Next()
		require.ErrorIs(t, err, want, "%q", input)
		require.Zero(t, scanner.Pos())
	}
}

func TestAppendCounted_RefusesWhatDoesNotFit(t *testing.T) {
	_, ok := AppendCounted(nil, ShortBinBytes, make([]byte, 256))
	require.False(t, ok)
	_, ok = AppendCounted(nil, BinInt, nil)
	require.False(t, ok)
}

func TestAppendFloat_SpellsAsPython(t *testing.T) {
	for f, want := range map[float64][FloatStyles]string{
		1:           {"1.0", "1", "1"},
		0.1:         {"0.1", "0.1", "0.10000000000000001"},
		1e16:        {"1e+16", "1e+16", "10000000000000000"},
		1e-5:        {"1e-05", "1e-05", "1.0000000000000001e-05"},
		math.Inf(1): {"inf", "inf", "inf"},
	} {
		for style, text := range want {
			require.Equal(t, text, string(AppendFloat(nil, f, style)))
		}
	}
}

// FuzzScanner also reads back the input as the argument of each opcode that has a spelling.
func FuzzScanner(f *testing.F) {
	f.Add([]byte("S'a\\x00\\1'\nV\\u00e9\\\nL12L\nF1e5\n\x8a\x09\x00\x00\x00\x00\x00\x00\x00\x00\xff."))
	f.Add([]byte("it's \"é\" 😀\\\n\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for scanner := NewScanner(data); ; {
			before := scanner.Pos()
			op, arg, err := scanner.Next()
			if err != nil {
				break
			}
			require.Greater(t, scanner.Pos(), before+len(arg))
			_, _, _ = ParseInt(op, arg)
			_, _ = ParseString(arg)
			if text, err := ParseUnicode(arg); err == nil {
				again, err := ParseUnicode(AppendUnicode(nil, text, 0))
				require.NoError(t, err)
				require.Equal(t, string(text), string(again))
			}
		}
		text, err := ParseString(AppendString(nil, data))
		require.NoError(t, err)
		require.Equal(t, string(data), string(text))

		want := new(big.Int).Neg(new(big.Int).SetBytes(data))
		n, got, err := ParseInt(Long4, AppendLong(nil, want))
		require.NoError(t, err)
		if got == nil {
			got = big.NewInt(n)
		}
		require.Zero(t, want.Cmp(got))
	})
}
