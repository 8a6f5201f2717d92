package embedded

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	embeddedpostgres "github.com/fergusstrange/embedded-postgres"
)

const (
	cacheEnv     = "PGJSONB_POSTGRES_CACHE"  // where downloads are kept
	mirrorEnv    = "PGJSONB_POSTGRES_MIRROR" // a Maven repository to download from
	defaultMajor = 17
)

// The library's own constants lag behind PostgreSQL's fixes. A release here must be built for every platform.
var releases = map[int]embeddedpostgres.PostgresVersion{
	14: embeddedpostgres.V14,
	15: "15.19.0",
	16: "16.15.0",
	17: "17.11.0",
	18: "18.4.0",
}

// download returns the programs of a release, fetching them the first time.
func (c *cluster) download(ctx context.Context, major int) (string, error) {
	if major == anyMajor {
		major = defaultMajor
	}
	release, ok := releases[major]
	if !ok {
		return "", fmt.Errorf("the data is of PostgreSQL %d, which is not on this machine: install it", major)
	}
	cache, err := c.cacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, fmt.Sprintf("postgresql-%s-%s-%s", release, runtime.GOOS, runtime.GOARCH))
	if _, err := os.Stat(dir); err == nil {
		return filepath.Join(dir, "bin"), nil
	}
	c.log.Info("downloading PostgreSQL", "version", release, "directory", dir)
	done := make(chan error, 1)
	go func() { done <- install(release, dir) }() // the library takes no context
	select {
	case err = <-done:
	case <-ctx.Done():
		return "", ctx.Err()
	}
	if err != nil {
		return "", fmt.Errorf("download PostgreSQL %d: %w: install it from your system's packages, or give --dsn", major, err)
	}
	return filepath.Join(dir, "bin"), nil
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
func install(release embeddedpostgres.PostgresVersion, dir string) error {
	scratch, err := os.MkdirTemp(filepath.Dir(dir), "download-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	unpacked := filepath.Join(scratch, "unpacked")
	if err := fetch(release, scratch, unpacked); err != nil {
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

// fetch uses the library for its download alone: its own way of running
// PostgreSQL opens a TCP port, fails as root and erases data of another version.
// It has no call for that, so its Start gets a data path that it gives up on
// right after unpacking (os.RemoveAll refuses a path that ends in a dot).
func fetch(release embeddedpostgres.PostgresVersion, scratch, unpacked string) error {
	deadEnd := scratch + "/never/."
	config := embeddedpostgres.DefaultConfig().Version(release).Port(0).Logger(io.Discard).
		CachePath(scratch).RuntimePath(filepath.Join(scratch, "runtime")).BinariesPath(unpacked).DataPath(deadEnd)
	if mirror := os.Getenv(mirrorEnv); mirror != "" {
		config = config.BinaryRepositoryURL(strings.TrimRight(mirror, "/"))
	}
	err := embeddedpostgres.NewDatabase(config).Start()
	if err == nil || strings.Contains(err.Error(), deadEnd) {
		return nil
	}
	// The library quotes the mirror's address, which may hold a password.
	if mirror := strings.TrimRight(os.Getenv(mirrorEnv), "/"); mirror != "" {
		return errors.New(strings.ReplaceAll(err.Error(), mirror, "$"+mirrorEnv))
	}
	return err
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
