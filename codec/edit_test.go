package codec

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEdit_KeepsKeyOrder(t *testing.T) {
	edited, losses, err := Edit(recordOf("}(X\x02\x00\x00\x00zzK\x01X\x01\x00\x00\x00aK\x02u"), []string{"a"}, []byte(`{"@t":[1.5]}`))
	require.NoError(t, err)
	require.Empty(t, losses)
	require.Equal(t, `{"zz":1,"a":{"@t":[1.5]}}`, string(Encode(edited).State))
}
