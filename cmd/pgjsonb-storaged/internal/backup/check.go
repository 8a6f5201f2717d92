package backup

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/internal/zodb"
)

// A FileError names a file of a backup that is missing or damaged.
type FileError struct {
	Path    string
	Problem string // such as "is missing"
}

func (e *FileError) Error() string { return e.Path + " " + e.Problem }

// Check reads every byte of the parts and blobs that a chain needs through Runs[run].
// It returns a FileError for the first that is not as it was written. progress may be nil.
func (f *Folder) Check(ctx context.Context, chain *Chain, run int, progress transfer.Progress) error {
	return f.checkRuns(ctx, chain.Runs[:run+1], progress, func(err error) error { return err })
}

// Verify reads every byte of every backup, and returns each file that is not as it was written.
// A blob that several chains share is read once for each. progress may be nil.
func (f *Folder) Verify(ctx context.Context, progress transfer.Progress) (faults []error, err error) {
	seen := map[string]bool{}
	found := func(err error) error {
		if ctx.Err() == nil && err != nil && !seen[err.Error()] {
			seen[err.Error()], faults = true, append(faults, err)
		}
		return ctx.Err()
	}
	var runs []Run
	for _, chain := range f.Chains {
		runs = append(runs, chain.Runs...)
		if err := errors.Join(found(f.checkDat(&chain)), found(f.checkOffsets(ctx, &chain))); err != nil {
			return nil, err
		}
	}
	err = f.checkRuns(ctx, runs, progress, found)
	return faults, err
}

// checkDat allows for the lines of runs that have ended since the folder was opened.
func (f *Folder) checkDat(chain *Chain) error {
	path := filepath.Join(f.Dir, chain.datName())
	text, err := os.ReadFile(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return &FileError{path, "is missing"}
	case err == nil && !bytes.HasPrefix(text, chain.dat()):
		return &FileError{path, "is damaged: it does not list the parts as " + manifestName + " does"}
	}
	return err
}

// checkOffsets passes over a table that is gone: a run may have merged it, and no restore needs it.
func (f *Folder) checkOffsets(ctx context.Context, chain *Chain) error {
	for _, file := range chain.Offsets {
		if err := f.checkFile(ctx, file); err != nil && exists(f.Path(file)) {
			return err
		}
	}
	return nil
}

// checkRuns gives each fault to found, and goes on if that returns nil.
func (f *Folder) checkRuns(ctx context.Context, runs []Run, progress transfer.Progress, found func(error) error) error {
	var done, total int64
	for _, run := range runs {
		total += run.Part.Size + run.BlobBytes
	}
	check := func(file File) error {
		err := f.checkFile(ctx, file)
		done += file.Size
		if progress != nil {
			progress("checking", done, total)
		}
		if err != nil {
			return found(err)
		}
		return nil
	}
	for _, run := range runs {
		if err := check(run.Part); err != nil {
			return err
		}
		if err := f.eachBlob(ctx, &run, check); err != nil {
			if err := found(err); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkSize is the part of checkFile that reads nothing.
func (f *Folder) checkSize(file File) error {
	info, err := os.Stat(f.Path(file))
	switch {
	case errors.Is(err, os.ErrNotExist):
		return &FileError{f.Path(file), "is missing"}
	case err != nil:
		return err
	case info.Size() != file.Size:
		return &FileError{f.Path(file), fmt.Sprintf("is damaged: it has %d bytes, and was written with %d", info.Size(), file.Size)}
	}
	return nil
}

func (f *Folder) checkFile(ctx context.Context, file File) error {
	if err := f.checkSize(file); err != nil {
		return err
	}
	found, err := measure(ctx, f.Dir, file.Name, io.Discard)
	if err == nil && found != file {
		return &FileError{f.Path(file), "is damaged: its SHA-256 is not the one that it was written with"}
	}
	return err
}

// measure reads a file for its size and checksum. It also gives the bytes to a writer.
func measure(ctx context.Context, dir, name string, also io.Writer) (File, error) {
	content, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return File{}, err
	}
	defer content.Close()
	return copyAndSum(ctx, name, also, content)
}

// copyAndSum describes what it has copied, as a file of that name.
func copyAndSum(ctx context.Context, name string, to io.Writer, from io.Reader) (File, error) {
	const step = 16 << 20 // between looks at ctx
	file, sum := File{Name: name}, sha256.New()
	for ctx.Err() == nil {
		n, err := io.Copy(io.MultiWriter(to, sum), io.LimitReader(from, step))
		file.Size += n
		if err != nil || n < step {
			file.SHA256 = hex.EncodeToString(sum.Sum(nil))
			return file, err
		}
	}
	return File{}, ctx.Err()
}

// blobLine is a line of a run's list of blobs: oid, tid, size and SHA-256.
const blobLine = "%016x %016x %d %s\n"

// blobName returns a blob's path in the folder.
func blobName(oid zodb.OID, tid zodb.TID) string {
	return (&filestorage.BlobDir{Path: blobsName}).File(oid, tid)
}

// eachBlob visits a run's blobs, once it has proved their list to be whole.
func (f *Folder) eachBlob(ctx context.Context, run *Run, visit func(File) error) error {
	if run.BlobList.Name == "" {
		return nil
	}
	if err := f.checkFile(ctx, run.BlobList); err != nil {
		return err
	}
	list, err := os.Open(f.Path(run.BlobList))
	if err != nil {
		return err
	}
	defer list.Close()
	lines := bufio.NewScanner(list)
	for lines.Scan() {
		var (
			oid, tid uint64
			blob     File
		)
		if _, err := fmt.Sscanf(lines.Text()+"\n", blobLine, &oid, &tid, &blob.Size, &blob.SHA256); err != nil {
			return &FileError{list.Name(), "is damaged: " + err.Error()}
		}
		blob.Name = blobName(zodb.OID(oid), zodb.TID(tid))
		if err := visit(blob); err != nil {
			return err
		}
	}
	return lines.Err()
}
