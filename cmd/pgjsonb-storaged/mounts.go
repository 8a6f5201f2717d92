package main

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/server"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

// mounts wires up the storages of one `serve`, and owns what runs beside them.
type mounts struct {
	flags *serveFlags
	log   *slog.Logger

	databases []*database
	names     map[string]string // of the storages, by their databases' identities
	services  []func(context.Context)
}

func (m *mounts) openAll(ctx context.Context, sources map[string]databaseFlags) (map[string]server.Mount, error) {
	all := map[string]server.Mount{}
	m.names = map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		mount, err := m.open(ctx, name, sources[name])
		if err != nil && len(m.flags.storages) > 0 {
			err = fmt.Errorf("storage %s: %w", name, err)
		}
		if err != nil {
			return nil, err
		}
		all[name] = mount
	}
	return all, nil
}

func (m *mounts) open(ctx context.Context, name string, source databaseFlags) (mount server.Mount, err error) {
	f, log := m.flags, m.log.With("storage", name)
	spoolDir, err := f.folder("spool")
	if err != nil {
		return mount, err
	}
	db, err := source.open(ctx, schema.Options{Mode: f.mode, Create: !f.readOnly, Use: schema.Reading}, log)
	if err != nil {
		return mount, err
	}
	m.databases = append(m.databases, db)
	if err := m.reserveDatabase(name, db.server.Identity); err != nil {
		return mount, err
	}
	mount.DB = db.DB
	for _, risk := range db.server.Risks {
		log.Warn(risk)
	}
	warnOfCostlyIndexes(ctx, db, log)
	blobs, err := f.blobs.open(ctx, db, name, f.readOnly)
	if err != nil {
		return mount, err
	}
	mount.Storage, err = storage.Open(ctx, db.DB, storage.Config{
		Mode: db.mode, Blobs: blobs, SpoolDir: spoolDir, ReadOnly: f.readOnly, CacheSize: int64(f.cacheSize),
		TransactionTimeout: time.Duration(f.transactionTimeout), MaxTransactionSize: int64(f.maxTransaction), Log: log,
	})
	if err != nil {
		return mount, err
	}
	m.services = append(m.services, mount.Storage.Run, blobs.Run)
	if !f.readOnly {
		packer := pack.NewPacker(db.DB, pack.Schedule{Every: time.Duration(f.packEvery), Keep: f.packDays.duration()}, log)
		mount.Packer, m.services = packer, append(m.services, packer.Run)
	}
	if db.mode == schema.Free && !f.readOnly {
		pruner := &pack.Pruner{DB: db.DB, Retention: time.Duration(f.retention), Log: log}
		m.services = append(m.services, pruner.Run)
	}
	subfolder := ""
	if len(f.storages) > 0 {
		subfolder = "storage-" + name
	}
	if backups := f.backups.schedule(db, mount.Storage, subfolder, log); backups != nil {
		mount.Backups, m.services = backups.Status, append(m.services, backups.Run)
	}
	log.Info("opened the database", "history_mode", db.mode, "last_tid", mount.Storage.Feed().Last())
	if db.private != nil {
		fmt.Printf("To query the database: %s\n", db.private.PsqlCommand())
	}
	return mount, nil
}

// reserveDatabase refuses a second storage on one database: they would share a root object,
// and a transaction that wrote to both would wait for itself.
func (m *mounts) reserveDatabase(name, identity string) error {
	if other, taken := m.names[identity]; taken {
		return fmt.Errorf("storage %s is on the same database: give each storage a database of its own", other)
	}
	m.names[identity] = name
	return nil
}

// start runs the services until stop is called. They outlast ctx, because commits
// that finish during a shutdown still need them.
func (m *mounts) start(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	for _, service := range m.services {
		running.Go(func() { service(ctx) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

func (m *mounts) close() {
	for _, db := range m.databases {
		db.close()
	}
}
