package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

// storageFlags name a database and where its blobs are.
type storageFlags struct {
	databaseFlags
	blobs blobFlags
}

func (f *storageFlags) register(flags *pflag.FlagSet) {
	f.databaseFlags.register(flags)
	f.blobs.register(flags)
}

// opened is a database, and what it takes to open its storage.
type opened struct {
	*database
	config storage.Config
}

func (f *storageFlags) with(ctx context.Context, options schema.Options, readOnly bool, log *slog.Logger, run func(opened) error) error {
	if !readOnly {
		options.Use = schema.Writing
	}
	db, err := f.open(ctx, options, log)
	if err != nil {
		return err
	}
	defer db.close()
	blobs, err := f.blobs.open(ctx, db, defaultStorage, readOnly)
	if err != nil {
		return err
	}
	return run(opened{db, storage.Config{Mode: db.mode, Blobs: blobs, SpoolDir: blobs.SpoolDir, ReadOnly: readOnly, Log: log}})
}

// withStorage makes cmd run on the existing storage that its flags name.
func withStorage(cmd *cobra.Command, log *slog.Logger, readOnly bool, run func(context.Context, *database, *storage.Storage) error) {
	var f storageFlags
	cmd.Flags().SortFlags = false
	f.register(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
		return f.with(ctx, schema.Options{}, readOnly, log, func(o opened) error {
			s, err := storage.Open(ctx, o.DB, o.config)
			if err != nil {
				return err
			}
			return run(ctx, o.database, s)
		})
	}
}
