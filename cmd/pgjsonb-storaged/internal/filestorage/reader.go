package filestorage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"pgjsonb-storaged/internal/zodb"
)

// A Reader reads a file that may be growing. It is not safe for concurrent use, but
// any number may share a file. It may remember a tail that has since changed, so
// take a new one for each look at the end.
type Reader struct {
	ahead window
	back  window // for pointers, so that they do not move the other
	size  int64

	numbering *numbering
}

// NewReader reads the first size bytes of a file.
func NewReader(file io.ReaderAt, size int64) *Reader {
	return &Reader{
		ahead: window{file: file, size: 256 << 10}, back: window{file: file, size: 512},
		size: size, numbering: &numbering{},
	}
}

// Transactions yields the committed transactions from an offset on; after is the tid
// of the one before. It ends at the first error: ErrCutOff, a DamageError, or the disk's.
// What lies before the offset must have been read, by this reader or another of its Source.
func (r *Reader) Transactions(offset int64, after zodb.TID) iter.Seq2[*Transaction, error] {
	return func(yield func(*Transaction, error) bool) {
		for offset < r.size {
			t, err := r.transaction(offset, after)
			if err != nil {
				yield(nil, err)
				return
			}
			offset = t.End
			if t.Status == statusUndone {
				continue
			}
			r.numbering.remember(t)
			after = t.TID
			if !yield(t, nil) {
				return
			}
		}
	}
}

// Data returns a record's bytes, or nil if the object does not exist.
func (r *Reader) Data(record Record) ([]byte, error) {
	if record.Size == 0 {
		return nil, nil
	}
	data, err := r.ahead.at(record.data, record.Size)
	if err != nil {
		return nil, fmt.Errorf("read object %s at offset %d: %w", record.OID, record.data, err)
	}
	return bytes.Clone(data), nil
}

func (r *Reader) read(offset, n int64) ([]byte, error) {
	if offset+n > r.size {
		return nil, ErrCutOff
	}
	return r.ahead.at(offset, n)
}

func (t *Transaction) damaged(format string, args ...any) error {
	return &DamageError{t.Offset, fmt.Sprintf(format, args...)}
}

func (r *Reader) transaction(offset int64, after zodb.TID) (*Transaction, error) {
	header, err := r.read(offset, transactionHeaderSize)
	if err != nil {
		return nil, err
	}
	t := &Transaction{Offset: offset, after: after, End: offset + number(header[8:]) + pointerSize}
	t.FileTID, t.Status = zodb.TID(binary.BigEndian.Uint64(header)), header[16]
	t.TID = max(t.FileTID, after+1)
	user, description, extension := textLengths(header)
	first := offset + transactionHeaderSize + user + description + extension
	switch {
	case t.Status == 0 && r.zerosFrom(offset):
		return nil, ErrCutOff
	case strings.IndexByte(statusesValid, t.Status) < 0 || first > t.End-pointerSize || t.TID >= zodb.MaxTID:
		return nil, t.damaged("no transaction begins there")
	case t.Status == statusVoted && t.End > r.size:
		return nil, r.explainOverrun(t, ErrCutOff)
	case t.Status == statusVoted:
		return nil, r.explainUnfinished(t)
	}
	text, err := r.read(offset+transactionHeaderSize, user+description+extension)
	if err != nil {
		return nil, r.explainOverrun(t, err)
	}
	text = bytes.Clone(text)
	t.User, t.Description, t.Extension = text[:user], text[user:user+description], text[user+description:]
	if t.Status != statusUndone {
		if err := r.records(t, first); err != nil {
			return nil, r.explainOverrun(t, err)
		}
	}
	trailer, err := r.read(t.End-pointerSize, pointerSize)
	if err != nil {
		return nil, r.explainOverrun(t, err)
	}
	if number(trailer) != t.End-pointerSize-offset {
		return nil, t.damaged("the two lengths of transaction %s differ", t.FileTID)
	}
	return t, nil
}

// zerosFrom recognises a file that had grown, and was not yet written, when its machine crashed.
func (r *Reader) zerosFrom(offset int64) bool {
	const piece = 64 << 10
	for ; offset < r.size; offset += piece {
		if data, err := r.read(offset, min(piece, r.size-offset)); err != nil || len(bytes.Trim(data, "\x00")) > 0 {
			return false
		}
	}
	return true
}

// explainUnfinished returns the error for a transaction that has voted and not finished.
// At the end of the file that is normal. With more data behind it, it is damage, unless
// a live site has finished it meanwhile. So the status is read again in that case.
func (r *Reader) explainUnfinished(t *Transaction) error {
	status := make([]byte, 1)
	if _, err := r.back.file.ReadAt(status, t.End); err == nil {
		if header, err := r.back.fresh(t.Offset, transactionHeaderSize); err == nil &&
			header[16] == statusVoted && zodb.TID(binary.BigEndian.Uint64(header)) == t.FileTID {
			return t.damaged("transaction %s was never finished, and others follow it", t.FileTID)
		}
	}
	return ErrCutOff
}

// explainOverrun returns the error for a transaction that seems to run past the end of the
// file. Usually the file was cut off. But if it ends with a whole transaction, a length is damaged.
func (r *Reader) explainOverrun(t *Transaction, cause error) error {
	if !errors.Is(cause, ErrCutOff) {
		return cause
	}
	trailer, err := r.read(r.size-pointerSize, pointerSize)
	if err != nil {
		return cause
	}
	length := number(trailer)
	last := r.size - pointerSize - length
	if length < transactionHeaderSize {
		return cause
	}
	isLast := last == t.Offset && t.recordsEnd == r.size-pointerSize
	if isLast || last > t.Offset && r.beginsAt(last, length, t.after) {
		return t.damaged("transaction %s claims to be longer than the file", t.FileTID)
	}
	return cause
}

// beginsAt reports whether a transaction of a length begins at an offset. As a record's
// data may look like one, it must also have a tid above after, or a record that names the offset.
func (r *Reader) beginsAt(offset, length int64, after zodb.TID) bool {
	header, err := r.read(offset, transactionHeaderSize)
	if err != nil || number(header[8:]) != length {
		return false
	}
	if zodb.TID(binary.BigEndian.Uint64(header)) > after {
		return true
	}
	user, description, extension := textLengths(header)
	h, err := r.back.recordHeader(offset + transactionHeaderSize + user + description + extension)
	return err == nil && h.transaction == offset
}

// textLengths reads the three lengths in a transaction's header.
func textLengths(header []byte) (user, description, extension int64) {
	length := func(at int) int64 { return int64(binary.BigEndian.Uint16(header[at:])) }
	return length(17), length(19), length(21)
}

func (r *Reader) records(t *Transaction, offset int64) error {
	places := map[zodb.OID]int{}
	for end := t.End - pointerSize; offset < end; {
		t.recordsEnd = offset
		if offset+recordHeaderSize > end {
			return t.damaged("the records of transaction %s do not fill it", t.FileTID)
		}
		if offset+recordHeaderSize > r.size {
			return ErrCutOff
		}
		h, err := r.ahead.recordHeader(offset)
		switch {
		case err != nil:
			return err
		case h.transaction != t.Offset || offset+h.length() > end:
			return t.damaged("there is no record of transaction %s at offset %d", t.FileTID, offset)
		case h.version != 0:
			return t.damaged("the record at offset %d belongs to a version, which ZODB dropped in 3.9", offset)
		}
		record, err := r.back.resolve(t, offset, h)
		if err != nil {
			return err
		}
		if h.back != 0 {
			record.DataTxn, err = r.dataTxn(t, h.back)
			if err != nil {
				return err
			}
		}
		if place, again := places[h.oid]; again {
			t.Records[place] = record
		} else {
			places[h.oid], t.Records = len(t.Records), append(t.Records, record)
		}
		offset += h.length()
	}
	return nil
}
