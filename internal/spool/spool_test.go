package spool

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSpool_ReadsBackAnyRangeAndLeavesNoFile(t *testing.T) {
	dir, source := t.TempDir(), rand.NewChaCha8([32]byte{})
	s, random := New(dir), rand.New(source)
	defer s.Close()
	var want []byte
	for _, size := range []int{0, 10, memoryLimit - 20, 30, 5, memoryLimit + 1, 1000} {
		piece := make([]byte, size)
		_, _ = source.Read(piece)
		_, err := s.Write(piece)
		require.NoError(t, err)
		want = append(want, piece...)
		for _, from := range []int{0, random.IntN(len(want) + 1), len(want)} {
			got, err := s.Bytes(int64(from), int64(len(want)-from))
			require.NoError(t, err)
			require.Equal(t, want[from:], append(want[:0:0], got...))
		}
	}
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, entries)
}

func TestSpool_ReportsAFolderThatCannotBeWritten(t *testing.T) {
	file := filepath.Join(t.TempDir(), "not a folder")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	_, err := New(file).Write(make([]byte, memoryLimit+1))
	require.ErrorContains(t, err, "spool the transaction")
}
