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
	"time"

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

// useMirror pins jar as the build of 16 and 17, sends downloads to a repository, and
// returns a cluster with an empty cache.
func useMirror(t *testing.T, jar []byte, repository http.HandlerFunc) *cluster {
	t.Helper()
	sum := fmt.Sprintf("%x", sha256.Sum256(jar))
	replace(t, &builds, []build{{16, "16.1.0", platform(), sum}, {17, "17.1.0", platform(), sum}})
	mirror := httptest.NewServer(repository)
	t.Cleanup(mirror.Close)
	t.Setenv(mirrorEnv, strings.Replace(mirror.URL, "//", "//user:hunter2@", 1))
	t.Setenv(cacheEnv, publicDir(t))
	t.Setenv(binEnv, "download")
	c, err := openCluster(t.TempDir(), quiet, nil)
	require.NoError(t, err)
	return c
}

func replace[T any](t *testing.T, variable *T, value T) {
	original := *variable
	*variable = value
	t.Cleanup(func() { *variable = original })
}

func TestDownload_FetchesTheDataVersionOnce(t *testing.T) {
	jar := fakeRelease(t, 16)
	var asked atomic.Value
	c := useMirror(t, jar, func(w http.ResponseWriter, r *http.Request) {
		asked.Store(r.URL.Path)
		_, _ = w.Write(jar)
	})
	first, err := c.findBinaries(t.Context(), ordinaryUser(), 16)
	require.NoError(t, err)
	require.Contains(t, asked.Swap(""), "/16.")

	second, err := c.findBinaries(t.Context(), ordinaryUser(), 16)
	require.NoError(t, err)
	require.Equal(t, first, second)

	_, err = c.findBinaries(t.Context(), ordinaryUser(), 99)
	require.ErrorContains(t, err, "PostgreSQL 99, which is not on this machine")
	require.Empty(t, asked.Load())
}

func TestDownload_AFailureLeavesNothingAndNamesTheRemedy(t *testing.T) {
	pinned, other := fakeRelease(t, 17), fakeRelease(t, 18)
	for name, test := range map[string]struct {
		repository http.HandlerFunc
		shortened  *time.Duration
		cause      string
	}{
		"another file, and no checksum": {cause: "SHA-256", repository: func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, ".sha256") {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			_, _ = w.Write(other)
		}},
		"not found": {cause: "404", repository: http.NotFound},
		"broken connection": {cause: "EOF", repository: func(http.ResponseWriter, *http.Request) {
			panic(http.ErrAbortHandler)
		}},
		"no answer": {cause: "sent nothing for", shortened: &stallTimeout, repository: func(_ http.ResponseWriter, r *http.Request) {
			<-r.Context().Done()
		}},
		"stalled halfway": {cause: "sent nothing for", shortened: &stallTimeout, repository: sendHalf(pinned)},
		"too slow":        {cause: "did not end within", shortened: &fetchTimeout, repository: sendHalf(pinned)},
	} {
		t.Run(name, func(t *testing.T) {
			if test.shortened != nil {
				replace(t, test.shortened, 100*time.Millisecond)
			}
			c := useMirror(t, pinned, test.repository)
			_, err := c.findBinaries(t.Context(), ordinaryUser(), anyMajor)
			require.ErrorContains(t, err, test.cause)
			require.ErrorContains(t, err, "or give --dsn")
			require.NotContains(t, err.Error(), "hunter2")
			entries, err := os.ReadDir(os.Getenv(cacheEnv))
			require.NoError(t, err)
			require.Empty(t, entries)
		})
	}
}

func sendHalf(jar []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write(jar[:len(jar)/2])
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}
}

func TestDownload_TheDefaultsAreComplete(t *testing.T) {
	t.Setenv(mirrorEnv, "")
	require.Regexp(t, `^https://\S+[^/]$`, repository())
	for _, platform := range []string{"linux-amd64", "linux-arm64v8", "darwin-amd64", "darwin-arm64v8"} {
		_, err := findBuild(defaultMajor, platform)
		require.NoError(t, err)
	}
}
