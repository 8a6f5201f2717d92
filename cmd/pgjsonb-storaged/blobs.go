package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/blobs"
)

func blobsCommand(log *slog.Logger) *cobra.Command {
	var dryRun bool
	move := blobsSubcommand(log, "move", "Bring existing blobs to where the settings would put them", &dryRun,
		func(ctx context.Context, store *blobs.Store) error { return moveBlobs(ctx, store, dryRun) })
	move.Long = move.Short + ".\n\nIt runs beside the daemons, and takes up where it stopped when it is run again.\n" +
		"To leave S3, give the bucket and --blob-threshold never."
	move.Flags().BoolVar(&dryRun, "dry-run", false, "only say how much would move")

	claim := blobsSubcommand(log, "claim", "Let this copy of a database delete from S3 in the original's place", new(true),
		func(ctx context.Context, store *blobs.Store) error {
			if err := store.Claim(ctx); err != nil {
				return err
			}
			fmt.Println("This database now owns the prefix.")
			return nil
		})
	claim.Long = claim.Short + ".\n\nRun it after a restore or an upgrade of PostgreSQL, once the original is out of use.\n" +
		"Never run it on a staging copy: that would delete blobs that the original still needs."

	return group("blobs", "Manage where blobs are kept", move, claim)
}

// blobsSubcommand opens the store for run. While *lookOnly, opening it writes nothing.
func blobsSubcommand(log *slog.Logger, name, short string, lookOnly *bool, run func(context.Context, *blobs.Store) error) *cobra.Command {
	var places blobFlags
	cmd := &cobra.Command{Use: name, Short: short, Args: noArguments}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		if err := db.checkSchema(ctx, *lookOnly); err != nil {
			return err
		}
		store, err := places.open(ctx, db, defaultStorage, *lookOnly)
		if err != nil {
			return err
		}
		return run(ctx, store)
	})
	places.register(cmd.Flags())
	return cmd
}

func moveBlobs(ctx context.Context, store *blobs.Store, dryRun bool) error {
	plan, err := store.PlanMove(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("To S3: %d blobs, %s. To PostgreSQL: %d blobs, %s.\n",
		plan.ToS3.Blobs, size(plan.ToS3.Bytes), plan.ToPostgreSQL.Blobs, size(plan.ToPostgreSQL.Bytes))
	if dryRun {
		return nil
	}
	var total blobs.Amount
	bar := newProgress("moving", plan.ToS3.Bytes+plan.ToPostgreSQL.Bytes, true)
	err = store.Move(ctx, func(moved blobs.Amount) {
		total.Blobs, total.Bytes = total.Blobs+moved.Blobs, total.Bytes+moved.Bytes
		bar.show("", total.Bytes)
	})
	bar.close()
	fmt.Printf("Moved %d blobs, %s.\n", total.Blobs, size(total.Bytes))
	return err
}
