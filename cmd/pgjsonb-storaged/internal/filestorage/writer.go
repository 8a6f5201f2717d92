package filestorage

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"

	"pgjsonb-storaged/internal/zodb"
)

// MaxText is the most bytes of a transaction's user, description or extension.
const MaxText = math.MaxUint16

// An Index knows where each object's last record is.
type Index interface {
	// Get returns zero for an object that has no record.
	Get(oid zodb.OID) (offset int64, err error)
	Set(oid zodb.OID, offset int64, deleted bool) error
}

type memoryIndex map[zodb.OID]int64

func (m memoryIndex) Get(oid zodb.OID) (int64, error) { return m[oid], nil }

func (m memoryIndex) Set(oid zodb.OID, offset int64, _ bool) error {
	m[oid] = offset
	return nil
}

// A Writer fills a new file, with a whole Data.fs or a later part of one.
// Errors of the disk are kept until End.
type Writer struct {
	file   *os.File
	out    *bufio.Writer
	base   int64 // where in the Data.fs the file begins
	offset int64 // in the Data.fs
	latest Index

	open Transaction
}

// NewWriter starts an empty file, which must be open for reading too.
// Like ZODB, it keeps each object's last offset in memory.
func NewWriter(file *os.File, magic string) (*Writer, error) {
	w := NewPartWriter(file, magic, 0, memoryIndex{})
	return w, w.out.Flush()
}

// NewPartWriter is NewWriter for a file that is to follow the first base bytes of a Data.fs,
// whose records the index knows. It reads none of those bytes, and points back to none for data.
func NewPartWriter(file *os.File, magic string, base int64, index Index) *Writer {
	w := &Writer{file: file, out: bufio.NewWriterSize(file, 1<<20), base: base, offset: base, latest: index}
	if base == 0 {
		w.write([]byte(magic))
	}
	return w
}

func (w *Writer) write(parts ...[]byte) {
	for _, part := range parts {
		_, _ = w.out.Write(part) // Flush repeats a failure
		w.offset += int64(len(part))
	}
}

func pointer[T ~int64 | ~uint64](n T) []byte { return binary.BigEndian.AppendUint64(nil, uint64(n)) }

// Begin starts a transaction.
func (w *Writer) Begin(m zodb.Metadata) error {
	lengths := []byte{m.Status}
	for _, text := range [][]byte{m.User, m.Description, m.Extension} {
		if len(text) > MaxText {
			return fmt.Errorf("transaction %s has a user, description or extension of %d bytes, and a FileStorage holds %d at most",
				m.TID, len(text), MaxText)
		}
		lengths = binary.BigEndian.AppendUint16(lengths, uint16(len(text)))
	}
	w.open = Transaction{Metadata: m, Offset: w.offset}
	w.write(pointer(m.TID), pointer(int64(0)), lengths, m.User, m.Description, m.Extension)
	return nil
}

// Add writes a record; nil data deletes the object. If the revision dataTxn is in the
// file with the same data, the record points back to it.
func (w *Writer) Add(oid zodb.OID, data []byte, dataTxn zodb.TID) error {
	if data != nil && len(data) == 0 {
		return fmt.Errorf("object %s has a record of no bytes at %s, which a FileStorage cannot hold", oid, w.open.TID)
	}
	prev, err := w.latest.Get(oid)
	if err != nil {
		return err
	}
	back, err := w.find(prev, data, dataTxn)
	if err != nil {
		return err
	}
	if err := w.latest.Set(oid, w.offset, data == nil); err != nil {
		return err
	}
	size := int64(len(data))
	if back != 0 || data == nil {
		size, data = 0, pointer(back)
	}
	w.write(pointer(oid), pointer(w.open.TID), pointer(prev), pointer(w.open.Offset), []byte{0, 0}, pointer(size), data)
	return nil
}

// find returns the offset of an earlier revision, or zero if it is missing or differs.
// It starts at the object's last record.
func (w *Writer) find(offset int64, data []byte, tid zodb.TID) (int64, error) {
	written := window{file: part{w.file, w.base}}
	for offset > w.base && tid != 0 {
		h, err := written.recordHeader(offset) // of an earlier transaction, so it is flushed
		if err != nil || h.tid < tid {
			return 0, err
		}
		if h.tid > tid {
			offset = h.prev
			continue
		}
		record, err := written.resolve(&w.open, offset, h)
		if err != nil {
			return 0, err
		}
		if found, err := written.at(record.data, record.Size); err != nil || !bytes.Equal(found, data) {
			return 0, err
		}
		return offset, nil
	}
	return 0, nil
}

// End completes the transaction in the file.
func (w *Writer) End() error {
	length := pointer(w.offset - w.open.Offset)
	w.write(length)
	if err := w.out.Flush(); err != nil {
		return err
	}
	_, err := w.file.WriteAt(length, w.open.Offset-w.base+8)
	return err
}

// A part reads a file by the offsets of the Data.fs that it belongs to.
type part struct {
	file *os.File
	base int64
}

func (p part) ReadAt(b []byte, offset int64) (int, error) { return p.file.ReadAt(b, offset-p.base) }
