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

// A Writer fills a new file. Like ZODB, it keeps each object's last offset in memory.
// Errors of the disk are kept until End.
type Writer struct {
	file   *os.File
	out    *bufio.Writer
	offset int64
	latest map[zodb.OID]int64

	open Transaction
}

// NewWriter starts an empty file, which must be open for reading too.
func NewWriter(file *os.File, magic string) (*Writer, error) {
	_, err := file.WriteString(magic)
	return &Writer{file: file, out: bufio.NewWriterSize(file, 1<<20), offset: Start, latest: map[zodb.OID]int64{}}, err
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
	back, err := w.find(oid, data, dataTxn)
	if err != nil {
		return err
	}
	size, prev := int64(len(data)), w.latest[oid]
	if back != 0 || data == nil {
		size, data = 0, pointer(back)
	}
	w.latest[oid] = w.offset
	w.write(pointer(oid), pointer(w.open.TID), pointer(prev), pointer(w.open.Offset), []byte{0, 0}, pointer(size), data)
	return nil
}

// find returns the offset of an earlier revision, or zero if it is missing or differs.
func (w *Writer) find(oid zodb.OID, data []byte, tid zodb.TID) (int64, error) {
	written := window{file: w.file}
	for offset := w.latest[oid]; offset != 0 && tid != 0; {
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
	_, err := w.file.WriteAt(length, w.open.Offset+8)
	return err
}
