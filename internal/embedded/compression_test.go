package embedded

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/typed"
)

// withoutLZ4 wraps real programs so that they refuse the setting as a build without lz4 does.
func withoutLZ4(t *testing.T, bin string) string {
	t.Helper()
	const script = `#!/bin/sh
case "$*" in *default_toast_compression=lz4*)
	echo 'FATAL:  invalid value for parameter "default_toast_compression": "lz4"' >&2; exit 1
esac
exec %s "$@"
`
	dir := publicDir(t)
	syscall.ForkLock.RLock() // a child that inherited an open file would make it "text file busy"
	defer syscall.ForkLock.RUnlock()
	for _, name := range []string{"postgres", "initdb"} {
		text := fmt.Sprintf(script, typed.ShellQuote(filepath.Join(bin, name)))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700))
		require.NoError(t, os.Chmod(filepath.Join(dir, name), 0o755))
	}
	return dir
}

func TestStart_ABuildWithoutLZ4RunsOnlyDataWithoutIt(t *testing.T) {
	dir := publicDir(t)
	c, err := openCluster(dir, quiet, nil)
	require.NoError(t, err)
	bin, err := c.findBinaries(t.Context(), ordinaryUser(), anyMajor)
	require.NoError(t, err)
	t.Setenv(binEnv, withoutLZ4(t, bin))

	s := mustStart(t, dir)
	mustQuery(t, s.DSN(), writeNote)
	// This is what SET COMPRESSION lz4 does, and it works on every build.
	mustQuery(t, s.DSN(), `UPDATE pg_attribute SET attcompression = 'l' WHERE attrelid = 'note'::regclass AND attname = 'text'`)
	require.NoError(t, s.Close())

	_, err = Start(t.Context(), dir, quiet)
	require.ErrorContains(t, err, "the data is compressed with lz4")
	require.ErrorContains(t, err, "from your system's packages")
	requireStopped(t, dir)
}
