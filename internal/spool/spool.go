// Package spool holds a transaction's bytes until its vote: in memory while
// they are few, else in a file. The file has no name, so a crash leaves nothing.
package spool

import (
	"bytes"
	"fmt"
	"io"
	"os"

	"pgjsonb-storaged/internal/folder"
)

// memoryLimit is the most that a Spool keeps in memory.
const memoryLimit = 4 << 20

// A Spool is an append-only sequence of bytes. It is not safe for concurrent
// use, except that any number may read while nobody writes.
type Spool struct {
	dir     string
	file    *os.File
	written int64  // bytes in file
	tail    []byte // the bytes after those
}

// New returns an empty spool whose file, if it needs one, goes in dir.
func New(dir string) *Spool { return &Spool{dir: dir} }

// Size is the number of bytes written, and so the offset of the next.
func (s *Spool) Size() int64 { return s.written + int64(len(s.tail)) }

// Write appends p.
func (s *Spool) Write(p []byte) (int, error) {
	if len(s.tail)+len(p) <= memoryLimit {
		s.tail = append(s.tail, p...)
		return len(p), nil
	}
	if err := s.writeFile(s.tail); err != nil {
		return 0, err
	}
	s.tail = s.tail[:0]
	if err := s.writeFile(p); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *Spool) writeFile(p []byte) error {
	if s.file == nil {
		file, err := folder.CreateTemp(s.dir, "spool-")
		if err != nil {
			return fmt.Errorf("spool the transaction: %w", err)
		}
		s.file = file
		if err := os.Remove(file.Name()); err != nil {
			return fmt.Errorf("spool the transaction: %w", err)
		}
	}
	if _, err := s.file.WriteAt(p, s.written); err != nil {
		return fmt.Errorf("spool the transaction: %w", err)
	}
	s.written += int64(len(p))
	return nil
}

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, offset int64) (int, error) {
	n := 0
	if offset < s.written {
		var err error
		n, err = s.file.ReadAt(p[:min(int64(len(p)), s.written-offset)], offset)
		if err != nil {
			return n, fmt.Errorf("read the spool: %w", err)
		}
	}
	if n == len(p) {
		return n, nil
	}
	m, err := bytes.NewReader(s.tail).ReadAt(p[n:], offset+int64(n)-s.written)
	return n + m, err
}

// Section returns a reader of size bytes from offset on.
func (s *Spool) Section(offset, size int64) *io.SectionReader {
	return io.NewSectionReader(s, offset, size)
}

// Bytes returns a copy of size bytes from offset on.
func (s *Spool) Bytes(offset, size int64) ([]byte, error) {
	p := make([]byte, size)
	_, err := s.ReadAt(p, offset)
	return p, err
}

// Close gives back the spool's memory and disk.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted any more
	}
	*s = Spool{dir: s.dir}
}
