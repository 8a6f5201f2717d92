// Package transfer moves a site between a FileStorage and the database (Import, Restore, Export),
// and proves that the two agree (Verification). It never writes to its source.
// An import or a restore may be killed at any point and run again. An export appears under its
// name only when it is complete.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/zodb"
)

// Progress is told how much of a phase is done. It is never called concurrently.
type Progress func(phase string, done, total int64)

// A Summary counts what one run moved or compared.
type Summary struct {
	Transactions, Records, Blobs int64
	LostBlobs                    int64 // records whose file the source lacks
	Last                         zodb.TID
	Notes                        []string
}

func (s *Summary) add(other Summary) {
	s.Transactions += other.Transactions
	s.Records += other.Records
	s.Blobs += other.Blobs
	s.LostBlobs += other.LostBlobs
}

func (s *Summary) note(format string, args ...any) {
	s.Notes = append(s.Notes, fmt.Sprintf(format, args...))
}

// noteEnd takes the error that ended a read of the source, and returns it unless the
// file was only cut off.
func (s *Summary) noteEnd(source *Source, end int64, err error) error {
	if errors.Is(err, filestorage.ErrCutOff) || err == nil && source.Truncated {
		s.note("the file is cut off after its last whole transaction, which ends at offset %d", end)
		return nil
	}
	return err
}

// SourceOptions name a FileStorage.
type SourceOptions struct {
	Path            string
	BlobDir         string // empty for the usual places
	AcceptLostBlobs bool
}

// A Source is a FileStorage with its blobs. It is safe for concurrent use.
type Source struct {
	*filestorage.Source
	// HasOddBlobs says that a record of any class may have a blob. That costs a look at the disk for each.
	HasOddBlobs bool

	acceptLost bool
	damaged    map[string]bool // paths of blobs that must not be used
	log        *slog.Logger

	mu      sync.Mutex
	blobDir *filestorage.BlobDir
}

// OpenSource refuses what is not a FileStorage. The caller must Close it.
func OpenSource(ctx context.Context, options SourceOptions, scratch string, log *slog.Logger) (_ *Source, err error) {
	s := &Source{acceptLost: options.AcceptLostBlobs, log: log}
	if options.BlobDir != "" {
		s.blobDir, err = filestorage.OpenBlobDir(options.BlobDir)
		if err != nil {
			return nil, err
		}
	}
	s.Source, err = filestorage.Open(ctx, options.Path, scratch)
	return s, err
}

// NewSource joins an open FileStorage and its blobs. The blob files named in damaged count as lost.
func NewSource(file *filestorage.Source, blobDir *filestorage.BlobDir, acceptLost bool, damaged map[string]bool, log *slog.Logger) *Source {
	return &Source{Source: file, blobDir: blobDir, acceptLost: acceptLost, damaged: damaged, log: log}
}

func (s *Source) blobPath(oid zodb.OID, tid zodb.TID) (path string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.blobDir == nil {
		s.blobDir, err = filestorage.FindBlobDir(s.Path)
		if err != nil {
			return "", err
		}
		s.log.Info("found the blob folder", "path", s.blobDir.Path)
	}
	return s.blobDir.File(oid, tid), nil
}

// errLostBlob marks a loss that the user has accepted.
var errLostBlob = errors.New("the blob is lost")

// openBlob returns a revision's blob file, or nil if the record is not a blob's.
// If the record's class cannot be read, as when it is encrypted, it is a blob's if the file exists.
// The same goes for any class, with anyClass. The tid is the record's FileTID.
func (s *Source) openBlob(oid zodb.OID, tid zodb.TID, row codec.Row, anyClass bool) (*os.File, error) {
	certain := zodb.IsBlobClass(row.ClassMod, row.ClassName)
	if !certain && !anyClass && (row.ClassName != "" || !row.Opaque()) {
		return nil, nil
	}
	var file *os.File
	path, err := s.blobPath(oid, tid)
	if s.damaged[path] {
		return nil, s.lose(oid, tid, fmt.Errorf("%s is missing or damaged", path))
	}
	if err == nil {
		file, err = os.Open(path)
	}
	switch absent := errors.Is(err, os.ErrNotExist) || errors.Is(err, filestorage.ErrNoBlobDir); {
	case err == nil:
		return file, nil
	case absent && !certain && (path != "" || s.acceptLost || anyClass):
		return nil, nil
	case absent && !certain:
		return nil, fmt.Errorf("object %s is encrypted or damaged, so it may be a blob: %w; if the site has none, give --accept-lost-blobs", oid, err)
	case path == "" && (!absent || !s.acceptLost):
		return nil, err
	}
	return nil, s.lose(oid, tid, err)
}

func (s *Source) lose(oid zodb.OID, tid zodb.TID, cause error) error {
	if !s.acceptLost {
		return fmt.Errorf("cannot read blob %s of transaction %s: %w; check --blob-dir, or give --accept-lost-blobs to go on without it", oid, tid, cause)
	}
	s.log.Warn("going on without a blob", "oid", oid, "tid", tid, "cause", cause)
	return errLostBlob
}

// copyBlob adds a revision's file, if it has one, to a batch. It reports an accepted loss.
func (s *Source) copyBlob(to *blobs.Batch, record filestorage.Record, row codec.Row, count *Summary) (lost bool, err error) {
	oid, tid := record.OID, record.FileTID
	file, err := s.openBlob(oid, tid, row, s.HasOddBlobs)
	if file != nil {
		defer file.Close()
		to.Start()
		_, err = io.Copy(to, file)
		if failure, ok := errors.AsType[*os.PathError](err); ok && failure.Path == file.Name() {
			to.Discard()
			err = s.lose(oid, tid, err)
		} else if err == nil {
			count.Blobs++
			err = to.End(oid)
		}
	}
	if errors.Is(err, errLostBlob) {
		count.LostBlobs++
		return true, nil
	}
	return false, err
}
