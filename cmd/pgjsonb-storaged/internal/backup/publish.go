package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
)

const (
	unfinishedName = filestorage.Unfinished
	// blobsAddedName is in the unfinished folder from before a run's first blob is added.
	blobsAddedName = "blobs-added"
)

func (c *Chain) datName() string { return c.Name() + ".dat" }

// dat returns repozo's list of the chain's parts: name, start, end and MD5.
func (c *Chain) dat() []byte {
	var (
		text  bytes.Buffer
		start int64
	)
	for _, run := range c.Runs {
		fmt.Fprintln(&text, run.Part.Name, start, start+run.Part.Size, run.MD5)
		start += run.Part.Size
	}
	return text.Bytes()
}

// stage writes the last files of a run whose others are on disk. Once the next manifest is in
// the unfinished folder, the run is decided: if this process does not publish it, the next will.
func (w *writable) stage(next *Manifest) error {
	chain := next.Newest()
	if err := replaceFile(w.path(unfinishedName, chain.datName()), chain.dat()); err != nil {
		return err
	}
	return writeManifest(w.path(unfinishedName), next)
}

// publishOrder lists a staged run's files. The .dat file comes before the part, since
// `repozo --recover --with-verify` fails on a part that is not listed.
func publishOrder(chain *Chain) []string {
	names := []string{chain.datName(), chain.End().Part.Name, manifestName}
	if list := chain.End().BlobList.Name; list != "" {
		return slices.Insert(names, 0, list)
	}
	return names
}

// publish moves a staged run's files into place. It may be repeated after a kill.
func (w *writable) publish(next *Manifest) error {
	for _, name := range publishOrder(next.Newest()) {
		err := os.Rename(w.path(unfinishedName, name), w.path(name))
		if err != nil && (!errors.Is(err, os.ErrNotExist) || !exists(w.path(name))) {
			return err
		}
		if err := syncPath(w.Dir); err != nil {
			return err
		}
	}
	w.Manifest = next
	return nil
}

// tidy ends whatever was begun in the folder, by this process or a killed one.
// It publishes a run that is staged, and removes all of one that is not.
func (w *writable) tidy(ctx context.Context) error {
	staged, err := ReadManifest(w.path(unfinishedName))
	switch {
	case err == nil && staged.Newest() != nil:
		err = w.publish(staged)
	case errors.Is(err, ErrNoBackups) && exists(w.path(unfinishedName, blobsAddedName)):
		err = w.removeUnlistedBlobs(ctx)
	case errors.Is(err, ErrNoBackups):
		err = nil
	}
	if err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(w.path(unfinishedName)), w.removeUnlistedTables()); err != nil {
		return err
	}
	return w.finishRemoving(ctx)
}

func (w *writable) removeUnlistedTables() error {
	var listed []File
	if chain := w.Newest(); chain != nil {
		listed = chain.Offsets
	}
	entries, err := os.ReadDir(w.path(offsetsName))
	for _, entry := range entries {
		name := offsetsName + "/" + entry.Name()
		if otherName.MatchString(name) && !slices.ContainsFunc(listed, func(f File) bool { return f.Name == name }) {
			err = errors.Join(err, removeFile(w.path(name)))
		}
	}
	return err
}
