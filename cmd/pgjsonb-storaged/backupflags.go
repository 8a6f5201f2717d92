package main

import (
	"errors"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/backup"
	"pgjsonb-storaged/storage"
)

const defaultBackupEvery = duration(time.Hour)

// backupFlags are those with which `serve` makes backups.
type backupFlags struct {
	dir              string
	every, fullEvery duration
	keep             int
}

func (f *backupFlags) register(flags *pflag.FlagSet) {
	f.every = defaultBackupEvery
	flags.StringVar(&f.dir, "backup-dir", "", "make backups in this `folder`, and show the age of the last")
	flags.Var(&f.every, "backup-every", "how often; 0 to leave that to the backup command")
	flags.Var(&f.fullEvery, "backup-full-every", "make a full backup when the last one is this old; 0 for only when needed")
	flags.IntVar(&f.keep, "backup-keep", 0, "keep so many full backups, each with its increments; 0 for all")
}

func (f *backupFlags) check(flags *pflag.FlagSet) error {
	if f.keep < 0 {
		return errors.New("--backup-keep must not be negative")
	}
	if f.dir == "" && (flags.Changed("backup-every") && f.every > 0 || f.fullEvery > 0 || f.keep > 0) {
		return errors.New("no backups would be made, since --backup-dir does not name a folder for them")
	}
	return nil
}

// schedule returns nil if there are to be no backups. With a subfolder, they go there.
func (f *backupFlags) schedule(db *database, s *storage.Storage, subfolder string, log *slog.Logger) *backup.Schedule {
	if f.dir == "" {
		return nil
	}
	return &backup.Schedule{
		Backup: backup.Backup{DB: db.DB, Storage: s, Dir: filepath.Join(f.dir, subfolder), DataDir: db.flags.dataDir, Keep: f.keep},
		Every:  time.Duration(f.every), FullEvery: time.Duration(f.fullEvery), Log: log,
	}
}
