package embedded

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

// Releases are a txz inside a jar, and Go has no xz writer.
const packRelease = `
import io, sys, tarfile, zipfile
txz, jar = io.BytesIO(), io.BytesIO()
with tarfile.open(fileobj=txz, mode="w:xz") as tar:
    tar.add(sys.argv[1], "bin")
with zipfile.ZipFile(jar, "w") as archive:
    archive.writestr("postgres.txz", txz.getvalue())
sys.stdout.buffer.write(jar.getvalue())
`

func fakeRelease(t *testing.T, major int) []byte {
	t.Helper()
	python := cmp.Or(os.Getenv("PGJSONB_TEST_PYTHON"), "python3")
	jar, err := exec.Command(python, "-c", packRelease, fakePostgres(t, major)).Output()
	require.NoError(t, err)
	return jar
}

// useMirror sends downloads to a repository that has jar for every release, and
// returns a cluster with an empty cache.
func useMirror(t *testing.T, jar []byte, sum [sha256.Size]byte) (c *cluster, asked *atomic.Value) {
	t.Helper()
	asked = new(atomic.Value)
	mirror := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case jar == nil:
			panic(http.ErrAbortHandler)
		case strings.HasSuffix(r.URL.Path, ".sha256"):
			_, _ = fmt.Fprintf(w, "%x", sum)
		default:
			asked.Store(r.URL.Path)
			_, _ = w.Write(jar)
		}
	}))
	t.Cleanup(mirror.Close)
	t.Setenv(mirrorEnv, strings.Replace(mirror.URL, "//", "//user:hunter2@", 1))
	t.Setenv(cacheEnv, publicDir(t))
	t.Setenv(binEnv, "download")
	c, err := openCluster(t.TempDir(), quiet, nil)
	require.NoError(t, err)
	return c, asked
}

func TestDownload_FetchesTheDataVersionOnce(t *testing.T) {
	jar := fakeRelease(t, 16)
	c, asked := useMirror(t, jar, sha256.Sum256(jar))
	first, err := c.findBinaries(t.Context(), ordinaryUser(), 16)
	require.NoError(t, err)
	require.Contains(t, asked.Swap(""), "/16.")

	second, err := c.findBinaries(t.Context(), ordinaryUser(), 16)
	require.NoError(t, err)
	require.Equal(t, first, second)
	require.Empty(t, asked.Load())

	_, err = c.findBinaries(t.Context(), ordinaryUser(), 99)
	require.ErrorContains(t, err, "PostgreSQL 99, which is not on this machine")
}

func TestDownload_AFailureLeavesNothingAndNamesTheRemedy(t *testing.T) {
	for name, jar := range map[string][]byte{"wrong checksum": fakeRelease(t, 17), "broken connection": nil} {
		t.Run(name, func(t *testing.T) {
			c, _ := useMirror(t, jar, sha256.Sum256(nil))
			_, err := c.findBinaries(t.Context(), ordinaryUser(), anyMajor)
			require.ErrorContains(t, err, "or give --dsn")
			require.NotContains(t, err.Error(), "hunter2")
			entries, err := os.ReadDir(os.Getenv(cacheEnv))
			require.NoError(t, err)
			require.Empty(t, entries)
		})
	}
}
