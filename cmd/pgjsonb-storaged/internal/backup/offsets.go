package backup

import (
	"bufio"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/zodb"
)

const (
	offsetsName     = "offsets"
	offsetsInMemory = 100_000
)

// offsets knows where each object's last record is in a chain, since the next must point to it.
//
// New entries gather in memory, and are then written as a table. The newest tables are merged
// when together they are half as large as the one before them. So there are few tables, and
// a large one is rewritten only once the changes since have grown to a like size.
type offsets struct {
	dir    string
	limit  int // of entries in memory
	recent map[zodb.OID]int64
	tables []*table // oldest first
	opened []*table // also those that have been merged, which eachLiving may still be reading
}

// openOffsets opens a chain's tables. The caller must close the result, even after an error.
func openOffsets(dir string, files []File) (*offsets, error) {
	o := &offsets{dir: dir, limit: offsetsInMemory, recent: map[zodb.OID]int64{}}
	for _, described := range files {
		file, err := os.Open(filepath.Join(dir, described.Name))
		if err != nil {
			return o, err
		}
		t := newTable(described, file)
		o.tables, o.opened = append(o.tables, t), append(o.opened, t)
	}
	return o, nil
}

func (o *offsets) close() {
	for _, t := range o.opened {
		_ = t.file.Close() // what is wanted has been synced
	}
}

// Get is for filestorage.Index.
func (o *offsets) Get(oid zodb.OID) (offset int64, err error) {
	offset = o.recent[oid]
	for i := len(o.tables) - 1; i >= 0 && offset == 0 && err == nil; i-- {
		offset, err = o.tables[i].find(oid)
	}
	return max(offset, -offset), err
}

// Set is for filestorage.Index.
func (o *offsets) Set(oid zodb.OID, offset int64, deleted bool) error {
	if deleted {
		offset = -offset
	}
	o.recent[oid] = offset
	if len(o.recent) < o.limit {
		return nil
	}
	return o.flush()
}

func (o *offsets) flush() error {
	if len(o.recent) == 0 {
		return nil
	}
	newest, err := o.writeTable(func(add func(entry) error) error {
		for _, oid := range slices.Sorted(maps.Keys(o.recent)) {
			if err := add(entry{oid, o.recent[oid]}); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	clear(o.recent)
	o.tables = append(o.tables, newest)
	return o.merge()
}

// merge leaves the merged files in place: until the run has ended, the manifest may list them.
func (o *offsets) merge() error {
	last := len(o.tables) - 1
	from, size := last, o.tables[last].Size
	for from > 0 && 2*size >= o.tables[from-1].Size {
		from--
		size += o.tables[from].Size
	}
	if from == last {
		return nil
	}
	merged, err := o.writeTable(func(add func(entry) error) error { return eachEntry(o.tables[from:], add) })
	if err != nil {
		return err
	}
	for _, t := range o.tables[from:] {
		t.firsts = nil // it is not searched again
	}
	o.tables = append(slices.Clone(o.tables[:from]), merged)
	return nil
}

func (o *offsets) writeTable(fill func(add func(entry) error) error) (*table, error) {
	name := offsetsName + "/" + rand.Text()
	file, err := folder.Create(filepath.Join(o.dir, name), fileMode)
	if err != nil {
		return nil, err
	}
	t := newTable(File{Name: name}, file)
	o.opened = append(o.opened, t)
	sum := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(file, sum), 64<<10)
	err = fill(func(e entry) error {
		t.Size += entrySize
		_, err := out.Write(e.appendTo(out.AvailableBuffer()))
		return err
	})
	if err == nil {
		err = out.Flush()
	}
	t.SHA256 = hex.EncodeToString(sum.Sum(nil))
	return t, err
}

// eachLiving visits the objects whose last record is not a deletion. visit may call Set.
func (o *offsets) eachLiving(visit func(zodb.OID) error) error {
	if err := o.flush(); err != nil {
		return err
	}
	return eachEntry(o.tables, func(e entry) error {
		if e.offset < 0 {
			return nil
		}
		return visit(e.oid)
	})
}

// save puts all entries on disk, and returns the tables for the manifest.
func (o *offsets) save() (files []File, err error) {
	if err := o.flush(); err != nil {
		return nil, err
	}
	for _, t := range o.tables {
		if err := t.file.Sync(); err != nil {
			return nil, err
		}
		files = append(files, t.File)
	}
	return files, syncPath(filepath.Join(o.dir, offsetsName))
}
