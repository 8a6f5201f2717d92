package folder_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/folder"
)

func TestPrepare_MakesPrivateEmptyFolders(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "parent", "spool")
	require.NoError(t, folder.Prepare(dir))
	for _, path := range []string{dir, filepath.Dir(dir)} {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.Equal(t, fs.FileMode(0o700), info.Mode().Perm())
	}
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, entries)
	require.NoError(t, folder.Make(dir), "a folder that exists is accepted")
}

func TestAnExistingFileIsNeverReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "export", "Data.fs")
	require.NoError(t, folder.WriteFile(path, strings.NewReader("first"), 0o600))
	require.ErrorIs(t, folder.WriteFile(path, strings.NewReader("second"), 0o600), fs.ErrExist)
	require.ErrorIs(t, folder.Make(path), fs.ErrExist)
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, "first", string(content))
}
