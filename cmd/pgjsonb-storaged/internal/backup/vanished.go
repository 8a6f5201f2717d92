package backup

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/typed"
)

// usedFoldersName is in the data directory. It has a file for each folder that has held a backup.
const usedFoldersName = "backup-folders"

// marker returns the file which says that b.Dir has held a backup, and b.Dir's absolute path.
func (b *Backup) marker() (path, dir string, err error) {
	dir, err = filepath.Abs(b.Dir)
	return filepath.Join(b.DataDir, usedFoldersName, fmt.Sprintf("%x", sha256.Sum256([]byte(dir)))), dir, err
}

// refuseVanishedFolder keeps a run from filling the mount point of a disk that is not mounted.
// That backup would count as good, though it may lie on the database's own disk.
func (b *Backup) refuseVanishedFolder() error {
	if b.DataDir == "" || b.Full {
		return nil
	}
	marker, dir, err := b.marker()
	if err != nil || !exists(marker) {
		return err
	}
	if _, err := os.Stat(filepath.Join(dir, manifestName)); !errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return fmt.Errorf("%s held backups, and now has none: mount its disk, or begin anew there with `backup %s --full`",
		dir, typed.ShellQuote(dir))
}

func (b *Backup) rememberFolder() error {
	marker, dir, err := b.marker()
	if err != nil || b.DataDir == "" || exists(marker) {
		return err
	}
	if err := folder.Make(filepath.Dir(marker)); err != nil {
		return err
	}
	return replaceFile(marker, []byte(dir+"\n"))
}
