package main

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestDuration_ParsesAsPeopleTypeIt(t *testing.T) {
	for text, want := range map[string]string{"30": "30s", "0.5": "500ms", "90s": "1m30s", "2m": "2m", "7d": "168h", "1.5 d": "36h", "0": "0s"} {
		var d duration
		require.NoError(t, d.Set(text), text)
		require.Equal(t, want, d.String())
	}
	for _, text := range []string{"", "d", "-1s", "soon", "NaN", "1e99d"} {
		require.Error(t, new(duration).Set(text), text)
	}
}
