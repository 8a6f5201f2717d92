package zeoproto

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
)

func TestArgs_ReadInOrderWithDefaults(t *testing.T) {
	t.Parallel()
	a := NewArgs(Tuple{[]byte("\x00\x00\x00\x00\x00\x00\x01\x02"), nil, nil, "", []byte("é"), int64(2), List{nil}})
	require.Equal(t, zodb.OID(258), a.OID())
	require.Zero(t, a.TID())
	require.Nil(t, a.Bytes())
	require.Equal(t, []byte{}, a.Bytes())
	require.Equal(t, "é", a.Text())
	require.Equal(t, 2.0, a.Float())
	require.Len(t, a.Seq(), 1)
	require.Equal(t, int64(-20), a.Int(-20))
	require.True(t, a.Bool(true))
	require.Nil(t, a.Dict())
	require.NoError(t, a.Err())
}

func TestArgs_KeepTheFirstFailure(t *testing.T) {
	t.Parallel()
	a := NewArgs(Tuple{nil, []byte("short"), 1.5})
	a.Any()
	a.OID()
	a.Text()
	require.ErrorIs(t, a.Err(), ErrBadArgument)
	require.EqualError(t, a.Err(), "bad argument 2: expected an oid of 8 bytes, got 5 bytes")

	a = NewArgs(nil)
	a.Bytes()
	require.EqualError(t, a.Err(), "bad argument 1: expected bytes, got nothing")
}
