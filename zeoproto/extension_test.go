package zeoproto

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestExtension_IsStoredAsZODBWouldAndComesBack(t *testing.T) {
	t.Parallel()
	python := startPython(t)
	for _, c := range []struct{ sent, returned string }{
		{sent: "{}"},
		{sent: "{'user_name': 'émile'}"},
		{sent: "{'n': [1, 2.5, None, True, -2**70], 'b': b'\\xff', 3: ('x', (), {'deep': [b'']})}"},
		{sent: "{str(n): n for n in range(1500)}"},
		{sent: "{'where': Prefix('/plone/news')}"},
		{sent: "{'error': ValueError('bad', 1), 'class': KeyError}"},
		{"{'s': {1}, 'f': frozenset([2])}", "{'s': [1], 'f': (2,)}"},
		{"{'at': datetime.datetime(2020, 1, 2, tzinfo=datetime.timezone.utc)}", "{'at': '<datetime.datetime>'}"},
		{"{'d': decimal.Decimal('1.5'), 'f': len}", "{'d': '<decimal.Decimal>', 'f': '<builtins.len>'}"},
		{"{'o': collections.OrderedDict(x=1, y=2)}", "{'o': '<collections.OrderedDict>'}"},
		{"{'q': collections.deque([1, 2])}", "{'q': '<collections.deque>'}"},
		{"{'n': types.SimpleNamespace(x=[1])}", "{'n': '<types.SimpleNamespace>'}"},
	} {
		m, err := Pickle.Decode([]byte(python(nil, "encode('Z', 0, True, 'tpc_begin', (%s,))", c.sent)))
		require.NoError(t, err, c.sent)
		stored, err := PickleExtension(NewArgs(m.Args).Dict())
		require.NoError(t, err, c.sent)
		require.Equal(t, python(nil, "stored(%s)", c.sent), string(stored), c.sent)

		extension, err := UnpickleExtension(stored)
		require.NoError(t, err, c.sent)
		if c.returned == "" {
			c.returned = c.sent
		}
		require.Equal(t, python(nil, "%s", c.returned), python(Pickle.AppendReply(nil, 7, extension), "decode('Z', data)[3]"))
		require.Equal(t, "dict", python(Msgpack.AppendReply(nil, 7, extension), "type(decode('M', data)[3]).__name__"))
	}
}

func TestUnpickleExtension_ReadsPython2StrAsZODBDoes(t *testing.T) {
	t.Parallel()
	const stored = "}q\x01(U\x04userq\x02U\x02\xc3\xa9U\x04also]h\x02au."
	extension, err := UnpickleExtension([]byte(stored))
	require.NoError(t, err)
	python := startPython(t)
	require.Equal(t, python([]byte(stored), "loads(data)"), python(Pickle.AppendReply(nil, 7, extension), "decode('Z', data)[3]"))
}

func TestExtension_ErrorsNameTheCause(t *testing.T) {
	t.Parallel()
	_, err := UnpickleExtension([]byte("]."))
	require.ErrorContains(t, err, "a list, not a dict")
	_, err = UnpickleExtension([]byte("}"))
	require.ErrorContains(t, err, "truncated")
	_, err = PickleExtension(Dict{{"k", struct{}{}}})
	require.ErrorContains(t, err, "no encoding")
}
