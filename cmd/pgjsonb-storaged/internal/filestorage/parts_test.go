package filestorage

import (
	"io"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func writeParts(t *testing.T, texts ...string) (all []Part) {
	t.Helper()
	dir, end := t.TempDir(), int64(0)
	for i, text := range texts {
		part := Part{Path: filepath.Join(dir, strconv.Itoa(i)), Start: end, End: end + int64(len(text))}
		require.NoError(t, os.WriteFile(part.Path, []byte(text), 0o600))
		all, end = append(all, part), part.End
	}
	return all
}

func TestOpenParts_ReadsAsOneFile(t *testing.T) {
	source, err := OpenParts("backup", writeParts(t, "FS30ab", "", "c", "defg", ""))
	require.NoError(t, err)
	defer source.Close()
	require.NoError(t, iotest.TestReader(io.NewSectionReader(source.content(), 0, 11), []byte("FS30abcdefg")))
}

func TestOpenParts_NamesAPartThatDoesNotFit(t *testing.T) {
	all := writeParts(t, "FS30ab", "cd", "ef")
	_, err := OpenParts("backup", []Part{all[0], all[2]})
	require.ErrorContains(t, err, all[2].Path+" begins at offset 8")

	source, err := OpenParts("backup", all)
	require.NoError(t, err)
	require.NoError(t, os.Truncate(all[1].Path, 1))
	_, err = source.content().ReadAt(make([]byte, 10), 0)
	require.ErrorContains(t, err, all[1].Path+" is shorter")
}
