package filestorage

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/zodb"
)

const (
	layoutMarker = ".layout"
	bushy        = "bushy" // a level of folders for each byte of the oid
	lawn         = "lawn"  // one folder for each oid
)

// ErrNoBlobDir means that no blob folder is in a usual place.
var ErrNoBlobDir = errors.New("the file has blobs, and no blobstorage or blobs folder is beside it or one level up: give --blob-dir")

// A BlobDir is the folder of a FileStorage's blobs.
type BlobDir struct {
	Path string
	lawn bool
}

// OpenBlobDir learns a folder's layout.
func OpenBlobDir(path string) (*BlobDir, error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("there is no blob folder %s", path)
	}
	marker, err := os.ReadFile(filepath.Join(path, layoutMarker))
	if errors.Is(err, os.ErrNotExist) { // lawn is older than the marker, but a copy may have lost it
		return &BlobDir{path, !exists(filepath.Join(path, "0x00", "0x00"))}, nil
	}
	if err != nil {
		return nil, err
	}
	layout := strings.TrimSpace(string(marker))
	if layout != bushy && layout != lawn {
		return nil, fmt.Errorf("%s has the layout %.20q, and only %s and %s hold a storage's blobs: it may be a client's cache", path, layout, bushy, lawn)
	}
	return &BlobDir{path, layout == lawn}, nil
}

// FindBlobDir looks in the usual places around a Data.fs, and first inside a repozo folder.
func FindBlobDir(source string) (*BlobDir, error) {
	source, err := filepath.Abs(source)
	if err != nil {
		return nil, err
	}
	if inside := filepath.Join(source, "blobs"); exists(inside) {
		return OpenBlobDir(inside)
	}
	for _, name := range []string{"blobstorage", "blobs", "../blobstorage", "../blobs"} {
		if path := filepath.Join(filepath.Dir(source), name); exists(path) {
			return OpenBlobDir(path)
		}
	}
	return nil, ErrNoBlobDir
}

// CreateBlobDir gives a folder, which it makes if need be, the bushy layout.
func CreateBlobDir(path string) (*BlobDir, error) {
	return &BlobDir{Path: path}, folder.WriteFile(filepath.Join(path, layoutMarker), strings.NewReader(bushy), 0o666)
}

// File returns the path of a blob's revision.
func (d *BlobDir) File(oid zodb.OID, tid zodb.TID) string {
	parts := []string{d.Path}
	if d.lawn {
		parts = append(parts, shortHex(uint64(oid)))
	}
	for shift := 56; shift >= 0 && !d.lawn; shift -= 8 {
		parts = append(parts, shortHex(uint64(byte(oid>>shift))))
	}
	return filepath.Join(append(parts, shortHex(uint64(tid))+".blob")...)
}

// shortHex leaves out leading zero bytes, as ZODB does in these names.
func shortHex(n uint64) string {
	digits := fmt.Sprintf("%x", n)
	return "0x" + strings.Repeat("0", len(digits)%2) + digits
}

// Empty removes, as far as it can, all that is in a folder from CreateBlobDir.
func (d *BlobDir) Empty() {
	entries, _ := os.ReadDir(d.Path)
	for _, entry := range entries {
		if name := entry.Name(); name == layoutMarker || entry.IsDir() && len(name) == 4 && strings.HasPrefix(name, "0x") {
			_ = os.RemoveAll(filepath.Join(d.Path, name))
		}
	}
}
