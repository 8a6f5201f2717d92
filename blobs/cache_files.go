package blobs

import (
	"container/list"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"time"

	"pgjsonb-storaged/internal/folder"
)

// Other files in the folder are not ours, and are left alone.
var (
	cachedName  = regexp.MustCompile(`^[0-9a-f]{64}$`)
	partialName = regexp.MustCompile(`^[0-9a-f]{64}\.\d+\.part$`)
)

// cacheFiles keeps a folder's files within a size, by removing the least recently
// used. A reader keeps its file, which is open, whatever happens to its name.
type cacheFiles struct {
	dir   string
	limit int64

	mu     sync.Mutex
	size   int64     // of the files, and of those being written
	recent list.List // of cachedFile, the latest used in front
	byName map[string]*list.Element
}

type cachedFile struct {
	name string
	size int64
}

func loadCacheFiles(dir string, limit int64) (*cacheFiles, error) {
	if err := folder.Prepare(dir); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var found []fs.FileInfo
	for _, entry := range entries {
		if partialName.MatchString(entry.Name()) {
			_ = os.Remove(filepath.Join(dir, entry.Name())) // its writer, if it lives, still has it open
		} else if info, err := entry.Info(); err == nil && cachedName.MatchString(entry.Name()) {
			found = append(found, info)
		}
	}
	slices.SortFunc(found, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	c := &cacheFiles{dir: dir, limit: limit, byName: map[string]*list.Element{}}
	for _, info := range found {
		c.size += info.Size()
		c.byName[info.Name()] = c.recent.PushFront(cachedFile{info.Name(), info.Size()})
	}
	c.reserve(0)
	return c, nil
}

// open returns nil unless the file is there.
func (c *cacheFiles) open(name string) *os.File {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.byName[name]
	if element == nil {
		return nil
	}
	file, err := os.Open(filepath.Join(c.dir, name))
	if err != nil {
		c.drop(element)
		return nil
	}
	c.recent.MoveToFront(element)
	_ = os.Chtimes(file.Name(), time.Time{}, time.Now()) // only the order after a restart depends on it
	return file
}

// create returns a new file that fill has written. It gets its name only if there
// is room for it; otherwise it lasts as long as it is open.
func (c *cacheFiles) create(name string, size int64, fill func(io.Writer) error) (*os.File, error) {
	file, err := folder.CreateTemp(c.dir, name+".*.part")
	if err != nil {
		return nil, fmt.Errorf("cache the blob: %w", err)
	}
	defer os.Remove(file.Name()) // finds nothing if the rename below succeeds
	reserved := c.reserve(size)
	if !reserved {
		_ = os.Remove(file.Name())
	}
	err = fill(file)
	if reserved {
		c.mu.Lock()
		defer c.mu.Unlock()
		kept := false
		if err == nil && c.byName[name] == nil {
			kept = os.Rename(file.Name(), filepath.Join(c.dir, name)) == nil
		}
		if kept {
			c.byName[name] = c.recent.PushFront(cachedFile{name, size})
		} else {
			c.size -= size
		}
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

// reserve evicts files until size more bytes fit, and reports whether they do.
func (c *cacheFiles) reserve(size int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for size <= c.limit && c.size > c.limit-size && c.recent.Len() > 0 {
		c.drop(c.recent.Back())
	}
	if c.size > c.limit-size {
		return false
	}
	c.size += size
	return true
}

func (c *cacheFiles) remove(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if element := c.byName[name]; element != nil {
		c.drop(element)
	}
}

func (c *cacheFiles) drop(element *list.Element) {
	file, _ := c.recent.Remove(element).(cachedFile)
	delete(c.byName, file.name)
	c.size -= file.size
	_ = os.Remove(filepath.Join(c.dir, file.name)) // somebody may have emptied the folder
}
