package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func sum(text string) []byte {
	s := sha256.Sum256([]byte(text))
	return s[:]
}

// fetched reads text through the cache, and reports whether that took a fetch.
func fetched(t *testing.T, c *Cache, text string) (did bool) {
	t.Helper()
	blob, err := c.open(t.Context(), sum(text), int64(len(text)), func(_ context.Context, w io.Writer) error {
		did = true
		_, err := io.WriteString(w, text)
		return err
	})
	require.NoError(t, err)
	defer blob.Close()
	got, err := io.ReadAll(blob)
	require.NoError(t, err)
	require.Equal(t, text, string(got))
	return did
}

func openCache(t *testing.T, dir string, limit int64) *Cache {
	c, err := OpenCache(dir, limit)
	require.NoError(t, err)
	return c
}

func files(t *testing.T, dir string) int {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	return len(entries)
}

func TestCache_DropsTheLeastRecentlyUsedAndSurvivesARestart(t *testing.T) {
	dir := t.TempDir()
	c := openCache(t, dir, 10)
	for _, step := range []struct {
		text  string
		fetch bool
	}{{"aaaa", true}, {"bbbb", true}, {"aaaa", false}, {"cccc", true}, {"larger than the cache", true}, {"aaaa", false}} {
		require.Equal(t, step.fetch, fetched(t, c, step.text), step.text)
	}
	require.Equal(t, 2, files(t, dir))

	require.NoError(t, os.WriteFile(filepath.Join(dir, strings.Repeat("0", 64)+".1.part"), nil, 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "somebody's notes"), bytes.Repeat([]byte("x"), 99), 0o600))
	c = openCache(t, dir, 10)
	require.Equal(t, 3, files(t, dir))
	require.False(t, fetched(t, c, "cccc"))
	require.True(t, fetched(t, c, "bbbb"))
}

func TestCache_ServesNoPartOfAFile(t *testing.T) {
	dir := t.TempDir()
	c := openCache(t, dir, 10)
	for _, failure := range []error{errors.New("cut"), nil} {
		_, err := c.open(t.Context(), sum("whole"), 5, func(_ context.Context, w io.Writer) error {
			_, err := io.WriteString(w, "who")
			return errors.Join(err, failure)
		})
		require.Error(t, err)
		require.Zero(t, files(t, dir))
	}
	require.True(t, fetched(t, c, "whole"))
	require.NoError(t, os.Truncate(filepath.Join(dir, hex.EncodeToString(sum("whole"))), 3))
	require.True(t, fetched(t, c, "whole"))
	require.False(t, fetched(t, c, "whole"))
}

func TestCache_FetchesOnceForManyEvenIfTheFirstLeaves(t *testing.T) {
	c, release := openCache(t, t.TempDir(), 0), make(chan struct{})
	waitFor := func(readers int) {
		require.Eventually(t, func() bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			r := c.reading[hex.EncodeToString(sum("text"))]
			return r != nil && r.readers == readers
		}, time.Minute, time.Millisecond)
	}
	var readers sync.WaitGroup
	first, leave := context.WithCancel(t.Context())
	readers.Go(func() {
		_, err := c.open(first, sum("text"), 4, func(ctx context.Context, w io.Writer) error {
			<-release
			_, err := io.WriteString(w, "text")
			return errors.Join(err, ctx.Err())
		})
		assert.ErrorIs(t, err, context.Canceled)
	})
	waitFor(1)
	for range 5 {
		readers.Go(func() { assert.False(t, fetched(t, c, "text")) })
	}
	waitFor(6)
	leave()
	waitFor(5)
	close(release)
	readers.Wait()
}
