package filestorage

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	repozoName = regexp.MustCompile(`^\d{4}(-\d\d){5}\.(delta)?fsz?$`)
	// A line of a .dat file: a part's path, where it starts and ends, and its MD5.
	repozoEntry = regexp.MustCompile(`(\d{4}(?:-\d\d){5}\.\w+) \d+ \d+ ([0-9a-f]{32})`)
)

// Unfinished is where, in a repozo folder, a backup keeps a part until it is whole.
// The .dat file lists the part a moment before it is moved from there.
const Unfinished = "unfinished"

// unpackRepozo joins the latest full backup and the increments after it.
func unpackRepozo(ctx context.Context, to io.Writer, dir string) error {
	entries, err := os.ReadDir(dir) // sorted by name, and so by time
	if err != nil {
		return err
	}
	var parts []string
	for _, entry := range entries {
		if name := entry.Name(); repozoName.MatchString(name) && !strings.Contains(name, "delta") {
			parts = []string{name}
		} else if repozoName.MatchString(name) && parts != nil {
			parts = append(parts, name)
		}
	}
	if parts == nil {
		return describeFolder(dir)
	}
	list := filepath.Join(dir, strings.TrimSuffix(parts[0], filepath.Ext(parts[0]))+".dat")
	text, err := os.ReadFile(list)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	sums := map[string]string{}
	for _, entry := range repozoEntry.FindAllStringSubmatch(string(text), -1) {
		sums[entry[1]] = entry[2]
		if !slices.Contains(parts, entry[1]) && !exists(filepath.Join(dir, Unfinished, entry[1])) {
			return fmt.Errorf("the backup lacks %s, which %s lists", entry[1], list)
		}
	}
	for _, name := range parts {
		if err := unpackPart(ctx, to, filepath.Join(dir, name), sums[name]); err != nil {
			return fmt.Errorf("read %s of the backup: %w", name, err)
		}
	}
	return nil
}

func unpackPart(ctx context.Context, to io.Writer, path, wanted string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	sum := md5.New()
	if err := unpack(ctx, io.MultiWriter(to, sum), file, strings.HasSuffix(path, "z")); err != nil {
		return err
	}
	if wanted != "" && hex.EncodeToString(sum.Sum(nil)) != wanted {
		return errors.New("it is damaged: its checksum is not the one in the .dat file")
	}
	return nil
}

func describeFolder(dir string) error {
	for _, name := range []string{"Data.fs", "filestorage/Data.fs", "var/filestorage/Data.fs"} {
		if path := filepath.Join(dir, name); exists(path) {
			return fmt.Errorf("%s is a folder: give the file in it, %s", dir, path)
		}
	}
	if exists(filepath.Join(dir, layoutMarker)) {
		return fmt.Errorf("%s is a folder of blobs: give the Data.fs, and this as --blob-dir", dir)
	}
	return fmt.Errorf("%s is a folder with no full repozo backup in it: give a Data.fs", dir)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
