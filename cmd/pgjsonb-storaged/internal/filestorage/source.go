package filestorage

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"pgjsonb-storaged/internal/spool"
)

const gzipMagic = "\x1f\x8b"

// A Source is a Data.fs as people have it: plain, gzipped, or in a repozo folder.
type Source struct {
	Path string
	// Truncated is set if a gzipped file ends early. What came before is readable.
	Truncated bool

	file     *os.File     // if plain
	parts    *parts       // if from OpenParts
	unpacked *spool.Spool // otherwise

	numbering numbering
}

// Open opens a source for reading. One that is not plain is unpacked into a nameless
// file in the folder scratch, because back pointers lead anywhere.
func Open(ctx context.Context, path, scratch string) (*Source, error) {
	s := &Source{Path: path, unpacked: spool.New(scratch)}
	err := s.open(ctx)
	if err == nil {
		err = s.checkMagic()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Source) open(ctx context.Context) error {
	info, err := os.Stat(s.Path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("there is no file %s", s.Path)
	case err != nil:
		return err
	case info.IsDir():
		return unpackRepozo(ctx, s.unpacked, s.Path)
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is a pipe or a device: give a file", s.Path)
	}
	s.file, err = os.Open(s.Path)
	if err != nil || !bytes.HasPrefix(head(s.file), []byte(gzipMagic)) {
		return err
	}
	defer func() { _, s.file = s.file.Close(), nil }()
	err = unpack(ctx, s.unpacked, s.file, true)
	s.Truncated = errors.Is(err, io.ErrUnexpectedEOF)
	if err != nil && !s.Truncated {
		return fmt.Errorf("unpack %s: %w", s.Path, err)
	}
	return nil
}

func unpack(ctx context.Context, to io.Writer, from io.Reader, gzipped bool) (err error) {
	if gzipped {
		from, err = gzip.NewReader(from)
		if err != nil {
			return err
		}
	}
	for buf := make([]byte, 1<<20); ctx.Err() == nil; {
		if n, err := io.CopyBuffer(to, io.LimitReader(from, 64<<20), buf); n == 0 || err != nil {
			return err
		}
	}
	return ctx.Err()
}

func head(file io.ReaderAt) []byte {
	b := make([]byte, 512)
	n, _ := file.ReadAt(b, 0) // a failure shows as a file of the wrong kind
	return b[:n]
}

func (s *Source) content() io.ReaderAt {
	if s.file != nil {
		return s.file
	}
	if s.parts != nil {
		return s.parts
	}
	return s.unpacked
}

func (s *Source) checkMagic() error {
	start, name := string(head(s.content())), filepath.Base(s.Path)
	what := "is not a FileStorage, which begins with FS21 or FS30"
	switch {
	case strings.HasPrefix(start, MagicPython2) || strings.HasPrefix(start, MagicPython3):
		return nil
	case start == "":
		what = "is empty"
	case strings.Contains(name, ".index"):
		what = "is the index of a FileStorage: give the file whose name lacks .index"
	case strings.HasSuffix(name, ".lock") || strings.HasSuffix(name, ".tmp"):
		what = "is a working file of a FileStorage: give " + strings.TrimSuffix(name, filepath.Ext(name))
	case repozoName.MatchString(name) || strings.HasSuffix(name, ".dat"):
		what = "is one part of a repozo backup: give its folder"
	case strings.HasPrefix(start, "ZEC"):
		what = "is a ZEO client's cache: give the server's Data.fs"
	case strings.HasPrefix(start, "ZEXP"):
		what = "is an export of some objects: import it through Zope"
	case strings.HasPrefix(start, "PK") || strings.HasPrefix(start, "\xfd7zXZ") || strings.HasPrefix(start, "BZh") ||
		strings.HasPrefix(start, "\x28\xb5\x2f\xfd") || strings.Contains(start, "ustar"):
		what = "is an archive: unpack it, and give the Data.fs inside"
	}
	return fmt.Errorf("%s %s", s.Path, what)
}

// Plain reports whether the source is a file that a site could be writing.
func (s *Source) Plain() bool { return s.file != nil }

// Size is the length of the Data.fs just now.
func (s *Source) Size() (int64, error) {
	if s.parts != nil {
		return s.parts.size, nil
	}
	if s.file == nil {
		return s.unpacked.Size(), nil
	}
	info, err := s.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

// Reader returns a reader of the first size bytes.
func (s *Source) Reader(size int64) *Reader {
	reader := NewReader(s.content(), size)
	reader.numbering = &s.numbering
	return reader
}

// Replaced reports whether the path now leads to another file or to none, as after a pack.
func (s *Source) Replaced() bool {
	if s.file == nil {
		return false
	}
	open, err := s.file.Stat()
	named, failure := os.Stat(s.Path)
	return err != nil || failure != nil || !os.SameFile(open, named)
}

// Close lets go of the file.
func (s *Source) Close() {
	if s.file != nil {
		_ = s.file.Close() // it was only read
	}
	if s.unpacked != nil {
		s.unpacked.Close()
	}
}
