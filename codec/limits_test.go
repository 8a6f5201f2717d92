//go:build long

package codec

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
)

func TestLimits_PostgreSQLTakesTheLargestStates(t *testing.T) {
	const most = bounds.MaxOps - 100
	var keys strings.Builder
	for i := range most / 2 {
		keys.WriteString(counted("X", fmt.Sprint(i)) + "K\x01")
	}
	for name, state := range map[string]string{
		"numbers": "(" + strings.Repeat("J\x87\xd6\x12\x00", most) + "l",
		"lists":   "(" + strings.Repeat("]", most) + "l",
		"keys":    "(" + keys.String() + "d",
		"floats":  "(" + strings.Repeat("G\x00\x00\x00\x00\x00\x00\x00\x01", bounds.MaxState/330) + "l",
		"text":    counted("X", strings.Repeat("x", bounds.MaxState-10)),
	} {
		record := recordOf(state)
		row, err := encode(record)
		require.NoError(t, err, name)
		requireDecodes(t, throughPostgreSQL(t, []Row{row})[0], record, name)
	}
}

func TestLimits_ZlibBombIsNotInflated(t *testing.T) {
	row := encodeWithin(t, compressed(t, make([]byte, 1<<20), MaxUncompressed>>20+1), 8<<20)
	require.True(t, row.Opaque())
	require.Nil(t, row.Refs)
}
