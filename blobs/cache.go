package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"sync"
)

// A Cache keeps fetched blobs in files named for their checksums, so that any number
// of databases can share it. Each file is verified whenever it is opened: a crash or
// a bad disk costs a fetch, never a wrong byte.
type Cache struct {
	files *cacheFiles

	mu      sync.Mutex
	reading map[string]*reading
}

// A reading is one blob's file, shared by all who want it at the same time.
type reading struct {
	ready   chan struct{} // closed when file or err is set
	file    *os.File
	err     error
	readers int // guarded by Cache.mu
	cancel  context.CancelFunc
}

type fetchFunc func(ctx context.Context, w io.Writer) error

// OpenCache takes over what an earlier run left in dir, up to limit bytes.
func OpenCache(dir string, limit int64) (*Cache, error) {
	files, err := loadCacheFiles(dir, limit)
	if err != nil {
		return nil, fmt.Errorf("cannot use the blob cache: %w", err)
	}
	return &Cache{files: files, reading: map[string]*reading{}}, nil
}

func (c *Cache) open(ctx context.Context, checksum []byte, size int64, fetch fetchFunc) (*Blob, error) {
	name := hex.EncodeToString(checksum)
	c.mu.Lock()
	r := c.reading[name]
	if r == nil {
		// The fetch belongs to all its readers, and ends with the last.
		shared, cancel := context.WithCancel(context.WithoutCancel(ctx))
		r = &reading{ready: make(chan struct{}), cancel: cancel}
		c.reading[name] = r
		go func() {
			defer close(r.ready)
			r.file, r.err = c.load(shared, name, checksum, size, fetch)
			if r.err != nil {
				c.mu.Lock()
				defer c.mu.Unlock()
				c.forget(name, r) // those who come later try again
			}
		}()
	}
	r.readers++
	c.mu.Unlock()

	var err error
	select {
	case <-r.ready:
		err = r.err
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		c.removeReader(name, r)
		return nil, err
	}
	return &Blob{io.NewSectionReader(r.file, 0, size), checksum, func() { c.removeReader(name, r) }}, nil
}

func (c *Cache) forget(name string, r *reading) {
	if c.reading[name] == r {
		delete(c.reading, name)
	}
}

func (c *Cache) removeReader(name string, r *reading) {
	c.mu.Lock()
	r.readers--
	last := r.readers == 0
	if last {
		c.forget(name, r)
	}
	c.mu.Unlock()
	if last {
		r.cancel()
		<-r.ready
		if r.file != nil {
			_ = r.file.Close() // nobody needs it any more, and the next open verifies it
		}
	}
}

func (c *Cache) load(ctx context.Context, name string, checksum []byte, size int64, fetch fetchFunc) (*os.File, error) {
	if file := c.files.open(name); file != nil {
		sum := sha256.New()
		if n, err := io.Copy(sum, file); err == nil && n == size && bytes.Equal(sum.Sum(nil), checksum) {
			return file, nil
		}
		_ = file.Close()
		c.files.remove(name)
	}
	return c.files.create(name, size, func(w io.Writer) error {
		sum := sha256.New()
		if err := fetch(ctx, io.MultiWriter(sum, w)); err != nil {
			return err
		}
		if !bytes.Equal(sum.Sum(nil), checksum) {
			return ErrDamaged
		}
		return nil
	})
}
