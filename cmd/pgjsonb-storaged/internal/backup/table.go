package backup

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"sort"

	"pgjsonb-storaged/internal/zodb"
)

const (
	entrySize       = 20 // oid(8) offset(8) CRC-32(4), big-endian
	entriesPerBlock = 128
)

// errDamagedTable means that a chain cannot be added to. What it holds is still good.
var errDamagedTable = errors.New("a table in the folder " + offsetsName + " is damaged")

// An entry says where an object's last record is in the Data.fs.
type entry struct {
	oid    zodb.OID
	offset int64 // negated if the record is a deletion
}

func (e entry) appendTo(b []byte) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint64(b, uint64(e.oid))
	b = binary.BigEndian.AppendUint64(b, uint64(e.offset))
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b[start:]))
}

// decodeEntry checks each entry, since a run reads too little of a table to check its SHA-256.
func decodeEntry(b []byte) (entry, error) {
	if crc32.ChecksumIEEE(b[:16]) != binary.BigEndian.Uint32(b[16:]) {
		return entry{}, errDamagedTable
	}
	return entry{zodb.OID(binary.BigEndian.Uint64(b)), int64(binary.BigEndian.Uint64(b[8:]))}, nil
}

// A table is a file of entries, sorted by oid. It never changes.
type table struct {
	File
	file   *os.File
	firsts map[int]zodb.OID // the first oid of each block that a search has met
	block  []byte           // the one read last
	number int              // of that block
}

func newTable(described File, file *os.File) *table {
	return &table{File: described, file: file, firsts: map[int]zodb.OID{}, number: -1}
}

func (t *table) readBlock(number int) error {
	if number == t.number {
		return nil
	}
	const blockSize = entriesPerBlock * entrySize
	if t.block == nil {
		t.block = make([]byte, blockSize)
	}
	start := int64(number) * blockSize
	t.block, t.number = t.block[:min(blockSize, t.Size-start)], number
	_, err := t.file.ReadAt(t.block, start)
	return err
}

func (t *table) first(block int) (zodb.OID, error) {
	if oid, known := t.firsts[block]; known {
		return oid, nil
	}
	if err := t.readBlock(block); err != nil {
		return 0, err
	}
	e, err := decodeEntry(t.block)
	if err == nil {
		t.firsts[block] = e.oid
	}
	return e.oid, err
}

// find returns an object's offset, or zero. It searches for the block, and then in it.
func (t *table) find(oid zodb.OID) (offset int64, failure error) {
	blocks := int(t.Size/entrySize+entriesPerBlock-1) / entriesPerBlock
	after := sort.Search(blocks, func(block int) bool {
		first, err := t.first(block)
		failure = errors.Join(failure, err)
		return first > oid
	})
	if after == 0 || failure != nil {
		return 0, failure
	}
	if err := t.readBlock(after - 1); err != nil {
		return 0, err
	}
	sort.Search(len(t.block)/entrySize, func(i int) bool {
		e, err := decodeEntry(t.block[i*entrySize:])
		failure = errors.Join(failure, err)
		if e.oid == oid {
			offset = e.offset
		}
		return e.oid >= oid
	})
	return offset, failure
}

// A cursor reads a table from its start.
type cursor struct {
	entry
	in    *bufio.Reader
	buf   [entrySize]byte
	ended bool
}

func (c *cursor) advance() error {
	_, err := io.ReadFull(c.in, c.buf[:])
	if errors.Is(err, io.EOF) {
		c.ended = true
		return nil
	}
	if err == nil {
		c.entry, err = decodeEntry(c.buf[:])
	}
	return err
}

// eachEntry visits the objects of some tables in order. Of an object's entries, it gives that of the last table.
func eachEntry(tables []*table, visit func(entry) error) error {
	cursors := make([]*cursor, len(tables))
	for i, t := range tables {
		cursors[i] = &cursor{in: bufio.NewReaderSize(io.NewSectionReader(t.file, 0, t.Size), 64<<10)}
		if err := cursors[i].advance(); err != nil {
			return err
		}
	}
	for {
		var least *cursor
		for _, c := range cursors {
			if !c.ended && (least == nil || c.oid <= least.oid) {
				least = c
			}
		}
		if least == nil {
			return nil
		}
		next := least.entry
		if err := visit(next); err != nil {
			return err
		}
		for _, c := range cursors {
			if c.ended || c.oid != next.oid {
				continue
			}
			if err := c.advance(); err != nil {
				return err
			}
		}
	}
}
