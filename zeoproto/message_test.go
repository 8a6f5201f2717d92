package zeoproto

import (
	"math"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
)

type sample struct {
	python string
	value  any
}

// Values that both encodings carry unchanged.
var commonValues = []sample{
	{"None", nil},
	{"True", true},
	{"False", false},
	{"0", int64(0)},
	{"127", int64(127)},
	{"128", int64(128)},
	{"255", int64(255)},
	{"256", int64(256)},
	{"65535", int64(65535)},
	{"65536", int64(65536)},
	{"-1", int64(-1)},
	{"-32", int64(-32)},
	{"-33", int64(-33)},
	{"-129", int64(-129)},
	{"2**31", int64(1 << 31)},
	{"-2**31", int64(-1 << 31)},
	{"2**32", int64(1 << 32)},
	{"2**63-1", int64(math.MaxInt64)},
	{"-2**63", int64(math.MinInt64)},
	{"2**64-1", new(big.Int).SetUint64(math.MaxUint64)},
	{"1.5", 1.5},
	{"float('-inf')", math.Inf(-1)},
	{"''", ""},
	{"'é日\\0😀'", "é日\x00😀"},
	{"'x'*31", strings.Repeat("x", 31)},
	{"'x'*32", strings.Repeat("x", 32)},
	{"'x'*65536", strings.Repeat("x", 65536)},
	{"b''", []byte{}},
	{"b'\\xff'*255", slices.Repeat([]byte{0xff}, 255)},
	{"b'\\xff'*256", slices.Repeat([]byte{0xff}, 256)},
	{"b'\\0'*65536", make([]byte, 65536)},
	{"()", Tuple{}},
	{"(None,)*3", make(Tuple, 3)},
	{"(None,)*16", make(Tuple, 16)},
	{"{}", Dict{}},
	{"{'z': {b'k': None}, 'a': ('b',)}", Dict{{"z", Dict{{[]byte("k"), nil}}}, {"a", Tuple{"b"}}}},
}

var pickleValues = []sample{
	{"[]", List{}},
	{"[None]", List{nil}},
	{"[None]*2500", make(List, 2500)},
	{"-2**3000", new(big.Int).Lsh(big.NewInt(-1), 3000)},
	{"'\\ud800'", "\xed\xa0\x80"},
	{"{(1, None): 2.5}", Dict{{Tuple{int64(1), nil}, 2.5}}},
	{"Prefix('/plone/news')", Prefix("/plone/news")},
}

func TestValues_CrossTheWireBothWays(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	for _, e := range encodings {
		samples := commonValues
		if e == Pickle {
			samples = slices.Concat(samples, pickleValues)
		}
		for _, s := range samples {
			m, err := e.Decode([]byte(python(nil, "encode('%c', 7, False, 'call', (%s,))", e, s.python)))
			require.NoError(t, err, s.python)
			require.Equal(t, Message{ID: int64(7), Method: "call", Args: Tuple{s.value}}, m, s.python)

			got := python(e.AppendReply(nil, m.ID, s.value), "ascii(decode('%c', data))", e)
			require.Equal(t, python(nil, "ascii((7, 0, '.reply', %s))", s.python), got)
		}
	}
}

func TestDecode_ReadsEveryPickleProtocol(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	samples := slices.Concat(commonValues, pickleValues, []sample{
		{"{1}", Set{int64(1)}},
		{"frozenset('a')", FrozenSet{"a"}},
		{"set()", Set{}},
		{"Pairs(a=None)", Dict{{"a", nil}}},
		{"Filled(a=None)", Dict{{"a", nil}}},
		{"[['x']]*2", List{List{"x"}, List{"x"}}},
	})
	for protocol := range 6 {
		for _, s := range samples {
			v, err := Pickle.DecodeValue([]byte(python(nil, "__import__('pickle').dumps(%s, %d)", s.python, protocol)))
			require.NoError(t, err, "%s in protocol %d", s.python, protocol)
			require.Equal(t, s.value, v, "%s in protocol %d", s.python, protocol)
		}
	}
}

func TestDecode_ReadsPython2Clients(t *testing.T) {
	t.Parallel()
	m, err := Pickle.Decode([]byte("\x80\x03(K\x01\x89U\x08undoInfoU\x01x}U\x0bdescription" +
		"(cZopeUndo.Prefix\nPrefix\no}(U\x04path](U\x00U\x01aeU\x06lengthK\x02ubs\x86t."))
	require.NoError(t, err)
	args := Tuple{[]byte("x"), Dict{{"description", Prefix("/a")}}}
	require.Equal(t, Message{ID: int64(1), Method: "undoInfo", Args: args}, m)
}

func TestMessages_KeepTheirIDs(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	for _, e := range encodings {
		m, err := e.Decode([]byte(python(nil, "encode('%c', (b'o'*8, b't'*8), False, 'loadBefore', ())", e)))
		require.NoError(t, err)
		require.False(t, m.IsHeartbeat())
		require.Equal(t, "(b'oooooooo', b'tttttttt')", python(e.AppendReply(nil, m.ID, nil), "decode('%c', data)[0]", e))

		m, err = e.Decode([]byte(python(nil, "encode('%c', -1, 0, '.reply', None)", e)))
		require.NoError(t, err)
		require.True(t, m.IsHeartbeat())
	}
}

func TestAppendCall_WritesWhatZEOWrites(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	for _, e := range encodings {
		want := python(nil, "encode('%c', 0, True, 'invalidateTransaction', (bytes(7)+b'\\1', [bytes(8), b'\\xff'*8]))", e)
		got := e.AppendCall([]byte("before"), "invalidateTransaction", zodb.TID(1), []zodb.OID{0, math.MaxUint64})
		require.Equal(t, AppendFrame([]byte("before"), []byte(want)), got)
	}
}

func TestAppendReply_AdaptsWhatAClientCannotRead(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	value := Tuple{Set{1}, FrozenSet{2}, "a\xff", Unsupported{Class: "a.B"}, Dict{{int64(1), new(big.Int).Lsh(big.NewInt(1), 64)}}}
	for e, want := range map[Encoding]string{
		Pickle:  "([1], (2,), 'a\ufffd', '<a.B>', {1: 18446744073709551616})",
		Msgpack: "((1,), (2,), 'a\ufffd', '<a.B>', {'1': '18446744073709551616'})",
	} {
		require.Equal(t, want, python(e.AppendReply(nil, 7, value), "decode('%c', data)[3]", e))
		require.Contains(t, python(e.AppendReply(nil, 7, struct{}{}), "raised('%c', data)", e), "has no encoding")
	}
}

func TestDecode_RefusesBadInput(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		encoding    Encoding
		frame, want string
	}{
		{Pickle, "", "truncated"},
		{Pickle, "B\xff\xff\xff\xffx", "truncated"},
		{Pickle, "\xff", "unknown pickle opcode"},
		{Pickle, "\x80\x06N.", "unknown protocol"},
		{Pickle, "N.N", "exactly one"},
		{Pickle, "N(\x85.", "lacks an operand"},
		{Pickle, "}(Nu.", "lacks an operand"},
		{Pickle, ")Na.", "wrong type"},
		{Pickle, "N)R.", "wrong type"},
		{Pickle, "h\x05.", "memo has no entry"},
		{Pickle, "NQ.", "does not use"},
		{Pickle, "X\x01\x00\x00\x00\xff.", "not UTF-8"},
		{Pickle, "}]Ns.", "not hashable"},
		{Pickle, "]q\x00h\x00a.", "contain themselves"},
		{Pickle, "N" + strings.Repeat("\x85", 200) + ".", "deeper"},
		{Pickle, "N" + strings.Repeat("2\x86", 60) + ".", "too many"},
		{Pickle, "(C\xff" + strings.Repeat("x", 255) + strings.Repeat("2", 9000) + "t.", "too many"},
		{Pickle, strings.Repeat("(", 1<<20), "too many"},
		{Pickle, "N.", "not an (id"},
		{Pickle, "(]\x88C\x00)t.", "its id is a list"},
		{Msgpack, "", "EOF"},
		{Msgpack, "\xdd\xff\xff\xff\xff", "EOF"},
		{Msgpack, "\xc6\xff\xff\xff\xff", "EOF"},
		{Msgpack, "\xc1", "starts no msgpack"},
		{Msgpack, "\xa1\xff", "not UTF-8"},
		{Msgpack, "\x81\x80\x00", "not hashable"},
		{Msgpack, "\x00\x00", "bytes follow"},
		{Msgpack, strings.Repeat("\x91", 200) + "\x00", "deeper"},
		{Msgpack, "\xdd\x00\x10\x00\x00" + strings.Repeat("\x00", 1<<20), "too many"},
		{Msgpack, "\x94\x01\xc2\x05\x90", "its method is"},
	} {
		_, err := c.encoding.Decode([]byte(c.frame))
		require.ErrorContains(t, err, c.want, "%c %.40q", c.encoding, c.frame)
	}
}

func TestPrefix_MatchesAsZopeUndoDoes(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	paths := []string{"", "/", "/a", "/a/", "/ab", "/a/b", "/a admin", "/a b/c", "/a b c", "/a b", "a", " admin"}
	for _, prefix := range paths {
		for _, path := range paths {
			want := python(nil, "Prefix(%q) == %q", prefix, path) == "True"
			require.Equal(t, want, Prefix(prefix).Matches(path), "%q and %q", prefix, path)
		}
	}
}

func BenchmarkLoadBefore(b *testing.B) {
	python := startPython(b)
	record := make([]byte, 1000)
	for _, e := range encodings {
		frame := []byte(python(nil, "encode('%c', (b'o'*8, b't'*8), False, 'loadBefore', (b'o'*8, b't'*8))", e))
		b.Run(string(e), func(b *testing.B) {
			var buf []byte
			for b.Loop() {
				m, _ := e.Decode(frame)
				buf = e.AppendReply(buf[:0], m.ID, Tuple{record, zodb.TID(1), nil})
			}
		})
	}
}
