package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/internal/embedded"
	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// databaseFlags say which database a subcommand works on.
type databaseFlags struct {
	dsn, dataDir string
}

func (f *databaseFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.dsn, "dsn", "",
		"PostgreSQL connection string or URL, completed from PG* variables and .pgpass (default: a private PostgreSQL in --data-dir)")
	flags.StringVar(&f.dataDir, "data-dir", "pgjsonb-data", "folder for the spool, caches and the private PostgreSQL")
}

// A database is open, and has this build's schema.
type database struct {
	*pg.DB
	server  pg.Server
	mode    schema.HistoryMode
	private *embedded.Server // nil unless it is the one in the data directory
	flags   databaseFlags
	log     *slog.Logger
}

// open returns the database that the flags name.
func (f databaseFlags) open(ctx context.Context, options schema.Options, log *slog.Logger) (*database, error) {
	d, err := f.connect(ctx, options.Create, log)
	if err != nil {
		return nil, err
	}
	d.server, err = d.Server(ctx)
	if err == nil && d.server.Standby && options.Create {
		err = errors.New("the database is a standby: name the primary in the DSN, or serve this one with --read-only")
	}
	if err == nil {
		d.mode, err = schema.Prepare(ctx, d.DB, options)
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

// connect opens the database without checking its schema. If there is no DSN it starts
// the private PostgreSQL, which must exist already unless create is set.
func (f databaseFlags) connect(ctx context.Context, create bool, log *slog.Logger) (_ *database, err error) {
	d := &database{flags: f, log: log}
	defer func() {
		if err != nil {
			d.close()
		}
	}()
	if f.dsn == "" {
		if !create && !embedded.Exists(f.dataDir) {
			return nil, fmt.Errorf("%s holds no database: give --dsn, or the --data-dir that `serve` uses", f.dataDir)
		}
		if os.Getenv("PGHOST")+os.Getenv("PGDATABASE")+os.Getenv("PGSERVICE") != "" {
			log.Warn("using the private PostgreSQL, since there is no --dsn; to follow the PG* variables, give --dsn postgresql://")
		}
		d.private, err = embedded.Start(ctx, f.dataDir, log)
		if err != nil {
			return nil, err
		}
		f.dsn = d.private.DSN()
	}
	d.DB, err = pg.Open(ctx, f.dsn)
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (d *database) close() {
	if d.DB != nil {
		d.Close()
	}
	if d.private != nil {
		if err := d.private.Close(); err != nil {
			d.log.Error("cannot stop the private PostgreSQL", "error", err)
		}
	}
}

// folder returns the path of a private folder in the data directory.
// It creates the folder if necessary, and checks that it is writable.
func (f databaseFlags) folder(name string) (string, error) {
	path := filepath.Join(f.dataDir, name)
	err := folder.Prepare(path)
	if errors.Is(err, os.ErrPermission) {
		// If the data directory itself is not writable, report that: one chown then fixes all its folders.
		err = cmp.Or(folder.Prepare(f.dataDir), err)
	}
	if err != nil {
		return "", fmt.Errorf("cannot use --data-dir: %w", err)
	}
	return path, nil
}

// withDatabase makes cmd run on the existing database that its flags name.
func withDatabase(cmd *cobra.Command, log *slog.Logger, run func(context.Context, *database) error) {
	var source databaseFlags
	cmd.Flags().SortFlags = false
	source.register(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		db, err := source.open(cmd.Context(), schema.Options{}, log)
		if err != nil {
			return err
		}
		defer db.close()
		return run(cmd.Context(), db)
	}
}
