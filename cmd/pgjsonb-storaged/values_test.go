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

func TestSize_ParsesAsPeopleTypeIt(t *testing.T) {
	for text, want := range map[string]size{"0": 0, "1048576": 1 << 20, "100KB": 100_000, "1MiB": 1 << 20, " 1.5 gib ": 3 << 29} {
		var s size
		require.NoError(t, s.Set(text), text)
		require.Equal(t, want, s)
	}
	for _, text := range []string{"", "-1", "MB", "1,5MB", "1XB", "9EiB"} {
		require.Error(t, new(size).Set(text), text)
	}
}
