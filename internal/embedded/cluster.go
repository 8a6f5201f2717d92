package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"pgjsonb-storaged/internal/folder"
)

// The cluster's home is dataDir/homeName. The other names are inside it, beside the lock files.
const (
	homeName    = "postgres"
	dataName    = "data"   // PostgreSQL's data directory, and its socket
	draftName   = "initdb" // becomes dataName in one rename, once it is complete
	logName     = "server.log"
	serviceName = "pg_service.conf"
)

const (
	role     = "postgres"
	database = "zodb"
	port     = "5432" // only names the socket
)

// defaultSettings go into postgresql.conf once, so ALTER SYSTEM overrides them.
// The memory figures suit a machine of 2 GB that also runs Zope.
const defaultSettings = `
# Defaults of pgjsonb-storaged. Change them here or with ALTER SYSTEM.
listen_addresses = ''
unix_socket_directories = '.'
max_connections = 200
shared_buffers = 256MB
work_mem = 16MB
maintenance_work_mem = 128MB
max_wal_size = 2GB
random_page_cost = 1.5
jit = off
log_checkpoints = off
`

// A cluster is the files of one private PostgreSQL, running or not.
type cluster struct {
	home      string
	homeOwner account // owns home and the files directly in it
	log       *slog.Logger
	settings  []string
}

func openCluster(dataDir string, log *slog.Logger, settings []string) (*cluster, error) {
	if dataDir == "" {
		return nil, errors.New("no data directory given")
	}
	if err := folder.Make(dataDir); err != nil {
		return nil, err
	}
	// Resolve the path, so that all users derive the same socket address from it.
	dataDir, err := filepath.Abs(dataDir)
	if err == nil {
		dataDir, err = filepath.EvalSymlinks(dataDir)
	}
	if err != nil {
		return nil, err
	}
	c := &cluster{home: filepath.Join(dataDir, homeName), log: log, settings: settings}
	switch err := os.Mkdir(c.home, 0o711); {
	case err == nil:
		// Whatever the umask, PostgreSQL's account must be able to pass through.
		if err := os.Chmod(c.home, 0o711); err != nil {
			return nil, err
		}
		if err := c.handOverHome(); err != nil {
			return nil, err
		}
	case !errors.Is(err, os.ErrExist):
		return nil, err
	}
	c.homeOwner, err = ownerOf(c.home)
	if err != nil {
		return nil, err
	}
	if !isRoot() && c.homeOwner.uid != os.Geteuid() {
		return nil, fmt.Errorf("%s belongs to %s: run as that user, or choose another --data-dir", c.home, c.homeOwner)
	}
	return c, nil
}

// handOverHome gives a new home to the data directory's owner, as whom PostgreSQL will
// then run. Root keeps it if that owner has no name, since initdb needs one.
func (c *cluster) handOverHome() error {
	owner, err := ownerOf(filepath.Dir(c.home))
	if err != nil || !owner.hasName() {
		return err
	}
	return folder.TakeParentsOwner(c.home)
}

func (c *cluster) path(names ...string) string {
	return filepath.Join(c.home, filepath.Join(names...))
}

// major is the version that the data was written by.
func (c *cluster) major() (int, error) {
	text, err := os.ReadFile(c.path(dataName, "PG_VERSION"))
	if err != nil {
		return 0, err
	}
	major, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || major < oldestMajor {
		return 0, fmt.Errorf("%s holds %q, not a PostgreSQL version from %d on",
			c.path(dataName, "PG_VERSION"), text, oldestMajor)
	}
	return major, nil
}

// createIfMissing never touches an existing data directory, however damaged.
func (c *cluster) createIfMissing(ctx context.Context) error {
	if _, err := os.Lstat(c.path(dataName)); !errors.Is(err, os.ErrNotExist) {
		if err != nil {
			return err
		}
		_, err = c.major()
		if errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("%s has no PG_VERSION: restore it from a backup, or move it away to start empty", c.path(dataName))
		}
		return err
	}
	// A daemon that was killed may have left an initdb running, which still writes to draftName.
	if err := c.waitUntilDead(ctx); err != nil {
		return err
	}
	owner, err := c.newOwner()
	if err != nil {
		return err
	}
	bin, err := c.findBinaries(ctx, owner, anyMajor)
	if err != nil {
		return err
	}
	c.log.Info("creating the embedded PostgreSQL", "directory", c.path(dataName), "binaries", bin)
	if err := c.writeDraft(ctx, owner, bin); err != nil {
		return errors.Join(err, os.RemoveAll(c.path(draftName)))
	}
	if err := os.Rename(c.path(draftName), c.path(dataName)); err != nil {
		return err
	}
	return errors.Join(syncPath(c.home), syncPath(filepath.Dir(c.home)))
}

func (c *cluster) writeDraft(ctx context.Context, owner account, bin string) error {
	// Collation is C so that no upgrade of the C library reorders an index.
	// Case folding should still know Unicode, where the system has the locale.
	err := c.initdb(ctx, owner, bin, "C.UTF-8")
	if err != nil && ctx.Err() == nil {
		err = c.initdb(ctx, owner, bin, "C")
	}
	if err != nil {
		return err
	}
	if err := appendFile(c.path(draftName, "postgresql.conf"), defaultSettings); err != nil {
		return err
	}
	return c.run(ctx, owner, "CREATE DATABASE "+database+"\n", filepath.Join(bin, "postgres"),
		"--single", "-D", c.pathFor(owner, draftName), "-c", "exit_on_error=on", "postgres")
}

func (c *cluster) initdb(ctx context.Context, owner account, bin, ctype string) error {
	draft := c.path(draftName)
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	if err := os.Mkdir(draft, 0o700); err != nil {
		return err
	}
	if err := owner.own(draft); err != nil {
		return err
	}
	// Trust is safe: the socket lies in the data directory, whose mode is 0700.
	return c.run(ctx, owner, "", filepath.Join(bin, "initdb"), "-D", c.pathFor(owner, draftName),
		"--username="+role, "--auth-local=trust", "--auth-host=reject",
		"--encoding=UTF8", "--locale=C", "--lc-ctype="+ctype, "--data-checksums")
}

func appendFile(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|noFollow, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Sync(), f.Close())
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
