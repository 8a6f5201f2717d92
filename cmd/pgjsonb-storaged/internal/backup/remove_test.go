package backup

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnnounceRemoval_RemovesFilesFirstOnlyOnAFullDisk(t *testing.T) {
	t.Parallel()
	const part = "2026-01-01-00-00-00.fs"
	for failure, removed := range map[syscall.Errno]bool{syscall.ENOSPC: true, syscall.EDQUOT: true, syscall.EIO: false} {
		w := &writable{Folder: Folder{Dir: t.TempDir()}}
		require.NoError(t, os.WriteFile(w.path(part), nil, fileMode))

		err := w.announceRemoval(&Manifest{Format: Format, Removing: []string{part}}, func(dir string, m *Manifest) error {
			if exists(w.path(part)) {
				return failure
			}
			return writeManifest(dir, m)
		})

		require.Equal(t, removed, err == nil, failure)
		require.Equal(t, removed, !exists(w.path(part)), failure)
		require.Equal(t, removed, exists(w.path(manifestName)), failure)
	}
}
