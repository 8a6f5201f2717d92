package filestorage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sort"
)

// A Part is a file that holds the bytes of a Data.fs from Start up to End.
type Part struct {
	Path       string
	Start, End int64
}

// OpenParts reads a Data.fs in place from its parts, which must follow each other from offset zero.
func OpenParts(path string, all []Part) (*Source, error) {
	var end int64
	for _, part := range all {
		if part.Start != end || part.End < part.Start {
			return nil, fmt.Errorf("%s begins at offset %d, and what comes before it ends at %d", part.Path, part.Start, end)
		}
		end = part.End
	}
	s := &Source{Path: path, parts: &parts{all: all, size: end}}
	if err := s.checkMagic(); err != nil {
		return nil, err
	}
	return s, nil
}

// parts opens a file for each read, since a year of hourly increments is more than a process may keep open.
type parts struct {
	all  []Part
	size int64
}

func (p *parts) ReadAt(to []byte, offset int64) (done int, err error) {
	first := sort.Search(len(p.all), func(i int) bool { return p.all[i].End > offset })
	for _, part := range p.all[first:] {
		at := offset + int64(done)
		wanted := min(int64(len(to)-done), part.End-at)
		n, err := part.readAt(to[done:][:wanted], at)
		done += n
		if err != nil || done == len(to) {
			return done, err
		}
	}
	return done, io.EOF
}

func (p Part) readAt(to []byte, offset int64) (int, error) {
	file, err := os.Open(p.Path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	n, err := file.ReadAt(to, offset-p.Start)
	if errors.Is(err, io.EOF) { // not the end of the Data.fs
		err = fmt.Errorf("%s is shorter than its %d bytes", p.Path, p.End-p.Start)
	}
	return n, err
}
