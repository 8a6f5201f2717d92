package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/server"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/web"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// defaultStorage is the name that a ZEO client asks for unless told otherwise.
const defaultStorage = "1"

type serveFlags struct {
	databaseFlags
	storages           []string
	access             accessFlags
	maxClients         int
	maxTransaction     size
	cacheSize          size
	mode               schema.HistoryMode
	allowClear         bool
	msgpack, readOnly  bool
	stopWithStdin      bool
	transactionTimeout duration
	retention          duration
	packEvery          duration
	packDays           days
	blobs              blobFlags
	backups            backupFlags
}

func serveCommand(log *slog.Logger) *cobra.Command {
	f := serveFlags{
		transactionTimeout: duration(storage.DefaultTransactionTimeout), retention: duration(pack.DefaultRetention), packDays: defaultPackDays,
		maxTransaction: storage.DefaultMaxTransactionSize, cacheSize: storage.DefaultCacheSize,
	}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve ZEO clients",
		Example: "  " + program + " serve --data-dir ./site-data\n" +
			"  " + program + " serve --dsn 'host=db dbname=zodb user=zope' --listen 127.0.0.1:8100",
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.backups.check(cmd.Flags()); err != nil {
				return err
			}
			ctx := cmd.Context()
			if f.stopWithStdin {
				ctx = untilStdinCloses(ctx)
			}
			err := f.serve(ctx, log)
			if ctx.Err() != nil && errors.Is(err, context.Canceled) {
				return nil // stopped while starting
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	f.register(flags)
	f.access.register(flags)
	flags.Var(&f.mode, "history-mode", "for a new database: preserving keeps history and offers undo (default: the database's own, or free)")
	flags.Var(&f.retention, "retention", "in history mode free, how long superseded revisions are kept")
	flags.Var(&f.packEvery, "pack-every", "pack when the last pack is this long ago; 0 for never")
	flags.Var(&f.packDays, "pack-days", "in those packs, how many days back the pack time lies")
	flags.StringArrayVar(&f.storages, "storage", nil, "serve a storage under a name, from a database of its own, as `NAME=DSN`; repeatable")
	flags.BoolVar(&f.readOnly, "read-only", false, "refuse all writes")
	flags.BoolVar(&f.allowClear, "allow-clear", false, "let clients empty the database, as zodbconvert --clear does")
	flags.BoolVar(&f.msgpack, "msgpack", false, "offer msgpack (M5) in place of pickle (Z5); clients then need the msgpack package")
	flags.BoolVar(&f.stopWithStdin, "stop-with-stdin", false, "stop, as on SIGTERM, when standard input closes")
	flags.Var(&f.cacheSize, "cache-size", "memory for each storage's recently used records; 0 for none")
	flags.Var(&f.transactionTimeout, "transaction-timeout", "how long a client may hold the commit lock after its vote")
	flags.Var(&f.maxTransaction, "max-transaction-size", "refuse a transaction whose records and blobs come to more")
	flags.IntVar(&f.maxClients, "max-clients", server.DefaultMaxClients, "refuse further clients")
	f.backups.register(flags)
	f.blobs.register(flags)
	return cmd
}

func (f *serveFlags) serve(ctx context.Context, log *slog.Logger) (err error) {
	sources, err := f.sources()
	if err != nil {
		return err
	}
	if f.transactionTimeout == 0 {
		return errors.New("--transaction-timeout must be above zero: without one, a frozen client would stop all writers for good")
	}
	if f.maxClients < 1 || f.maxTransaction < 1 {
		return errors.New("--max-clients and --max-transaction-size must be above zero")
	}
	srv := &server.Server{Encoding: zeoproto.Pickle, AllowClear: f.allowClear, MaxClients: f.maxClients, Version: version(), Started: time.Now(), Log: log}
	if f.msgpack {
		srv.Encoding = zeoproto.Msgpack
	}
	mounts := mounts{flags: f, log: log, services: []func(context.Context){f.access.reloadOnHangup(srv, log)}}
	if err := srv.LoadTLS(f.access.tls); err != nil {
		return err
	}
	listener, httpListener, err := f.access.open(ctx) // before anything is created
	if err != nil {
		return err
	}
	defer listener.Close()
	if httpListener != nil {
		defer httpListener.Close()
	}

	defer mounts.close()
	srv.Mounts, err = mounts.openAll(ctx, sources)
	if err != nil {
		return err
	}
	if httpListener != nil {
		site := &web.Site{Daemon: srv, Databases: map[string]*pg.DB{}, Access: f.access.web, Log: log}
		for name, mount := range srv.Mounts {
			site.Databases[name] = mount.DB
		}
		mounts.services = append(mounts.services, func(ctx context.Context) { site.Serve(ctx, httpListener) })
		log.Info("serving HTTP", "address", httpListener.Addr().String())
	}
	defer mounts.start(ctx)()
	log.Info("listening", "address", listener.Addr().String(), "version", srv.Version)
	srv.Serve(ctx, listener)
	log.Info("stopped")
	return nil
}

var storageName = regexp.MustCompile(`^[\pL\pN_.-]+$`)

// sources returns each storage's database. The private one serves only when no DSN is given at all.
func (f *serveFlags) sources() (map[string]databaseFlags, error) {
	sources := map[string]databaseFlags{}
	if f.dsn != "" || len(f.storages) == 0 {
		sources[defaultStorage] = f.databaseFlags
	}
	for _, flag := range f.storages {
		name, dsn, _ := strings.Cut(flag, "=")
		if !storageName.MatchString(name) || !strings.ContainsAny(dsn, "=:") {
			return nil, errors.New("--storage takes NAME=DSN, as in --storage 'catalog=host=db dbname=catalog'")
		}
		if _, taken := sources[name]; taken {
			return nil, fmt.Errorf("storage %s is given twice (--dsn is storage %s)", name, defaultStorage)
		}
		sources[name] = databaseFlags{dsn: dsn, dataDir: f.dataDir}
	}
	return sources, nil
}
