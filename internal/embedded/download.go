package embedded

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

const (
	cacheEnv     = "PGJSONB_POSTGRES_CACHE"  // where downloads are kept
	mirrorEnv    = "PGJSONB_POSTGRES_MIRROR" // a Maven repository to download from
	defaultMajor = 17
)

// download returns the programs of a release, fetching them the first time.
func (c *cluster) download(ctx context.Context, major int) (string, error) {
	if major == anyMajor {
		major = defaultMajor
	}
	build, err := findBuild(major, platform())
	if err != nil {
		return "", err
	}
	cache, err := c.cacheDir()
	if err != nil {
		return "", err
	}
	dir := build.dirIn(cache)
	if _, err := os.Stat(dir); err == nil {
		return filepath.Join(dir, "bin"), nil
	}
	c.log.Info("downloading PostgreSQL", "version", build.version, "directory", dir)
	err = install(ctx, build, dir)
	if ctx.Err() != nil {
		return "", ctx.Err()
	}
	if err != nil {
		return "", fmt.Errorf("download PostgreSQL %d: %w: install it from your system's packages, or give --dsn", major, err)
	}
	return filepath.Join(dir, "bin"), nil
}

// downloaded reports whether download would find a release without fetching it.
func (c *cluster) downloaded(major int) bool {
	build, err := findBuild(major, platform())
	if err != nil {
		return false
	}
	cache, err := c.cacheDir()
	if err == nil {
		_, err = os.Stat(build.dirIn(cache))
	}
	return err == nil
}

func (b build) dirIn(cache string) string {
	return filepath.Join(cache, fmt.Sprintf("postgresql-%s-%s-%s", b.version, runtime.GOOS, runtime.GOARCH))
}

// cacheDir is not in root's home, which PostgreSQL's account cannot enter.
func (c *cluster) cacheDir() (string, error) {
	if dir := os.Getenv(cacheEnv); dir != "" {
		dir, err := filepath.Abs(dir)
		if err != nil {
			return "", err
		}
		return dir, makePublicDir(dir)
	}
	parent, err := os.UserCacheDir()
	if isRoot() {
		parent, err = "/var/cache", nil
	}
	if dir := filepath.Join(parent, "pgjsonb-storaged"); err == nil && makePublicDir(dir) == nil {
		return dir, nil
	}
	return c.home, nil
}

func makePublicDir(dir string) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}

// install makes dir appear complete or not at all.
func install(ctx context.Context, b build, dir string) error {
	jar, err := fetch(ctx, b)
	if err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(dir), "download-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	unpacked := filepath.Join(scratch, "unpacked")
	if err := unpack(jar, unpacked); err != nil {
		return err
	}
	if err := filepath.WalkDir(unpacked, publish); err != nil {
		return err
	}
	if err := os.Rename(unpacked, dir); err != nil && !errors.Is(err, os.ErrExist) { // another process was faster
		return err
	}
	return nil
}

// publish makes a file durable, and readable by all whatever the umask was.
func publish(path string, entry fs.DirEntry, err error) error {
	if err != nil || entry.Type()&fs.ModeSymlink != 0 {
		return err
	}
	info, err := entry.Info()
	if err != nil {
		return err
	}
	mode := fs.FileMode(0o644)
	if info.Mode()&0o100 != 0 {
		mode = 0o755
	}
	if err := os.Chmod(path, mode); err != nil {
		return err
	}
	return syncPath(path)
}
