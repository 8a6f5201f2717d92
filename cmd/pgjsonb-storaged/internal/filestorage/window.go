package filestorage

import (
	"encoding/binary"
	"errors"
	"io"

	"pgjsonb-storaged/internal/zodb"
)

// A window buffers a file's bytes around the last offset asked for.
type window struct {
	file   io.ReaderAt
	size   int64
	offset int64
	buf    []byte
}

// at returns bytes that stay valid until the next call. They come from one read, so a
// header that a live site is changing is never part old and part new.
func (w *window) at(offset, n int64) ([]byte, error) {
	if offset < w.offset || offset+n > w.offset+int64(len(w.buf)) {
		return w.fresh(offset, n)
	}
	return w.buf[offset-w.offset:][:n], nil
}

func (w *window) fresh(offset, n int64) ([]byte, error) {
	if offset < 0 {
		return nil, ErrCutOff
	}
	if size := max(n, w.size); int64(cap(w.buf)) != size {
		w.buf = make([]byte, size)
	}
	got, err := w.file.ReadAt(w.buf[:cap(w.buf)], offset)
	w.offset, w.buf = offset, w.buf[:got]
	switch {
	case int64(got) >= n:
		return w.buf[:n], nil
	case errors.Is(err, io.EOF):
		return nil, ErrCutOff
	}
	return nil, err
}

func (w *window) recordHeader(offset int64) (recordHeader, error) {
	b, err := w.at(offset, recordHeaderSize)
	if err != nil {
		return recordHeader{}, err
	}
	h := recordHeader{
		oid: zodb.OID(binary.BigEndian.Uint64(b)), tid: zodb.TID(binary.BigEndian.Uint64(b[8:])),
		prev: number(b[16:]), transaction: number(b[24:]), version: binary.BigEndian.Uint16(b[32:]), size: number(b[34:]),
	}
	if h.size == 0 {
		b, err = w.at(offset+recordHeaderSize, pointerSize)
		if err != nil {
			return h, err
		}
		h.back = number(b)
	}
	return h, nil
}

// resolve follows back pointers, from the record at an offset to the one with its data.
func (w *window) resolve(t *Transaction, offset int64, h recordHeader) (Record, error) {
	record := Record{OID: h.oid, FileTID: h.tid}
	for at := offset; ; {
		record.Size, record.data = h.size, at+recordHeaderSize
		if h.back == 0 {
			return record, nil
		}
		back := h.back
		if back+recordHeaderSize < at {
			var err error
			h, err = w.recordHeader(back)
			if err != nil {
				return record, err
			}
		}
		if back+h.length() > at || h.oid != record.OID || h.version != 0 || h.transaction+transactionHeaderSize > back {
			return record, t.damaged("the record at offset %d points back to %d, where object %s has none", offset, back, record.OID)
		}
		at = back
	}
}
