package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

func objectDeletedCommand(log *slog.Logger) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deleted [PATH]",
		Short: "List the deleted items that can still be brought back, newest first",
		Long: "List the deleted items that can still be brought back, newest first.\n\n" +
			"It lists those at or below PATH, such as /Plone/news, or else all. A folder stands for all that was in it.\n" +
			"The column `at` is the last moment at which the item was there: give it to --at, or to the shim's undelete().\n" +
			"The column `container` is today's path of what held the item. It is empty if that is deleted too.",
		Args: arguments(0, 1),
	}
	withTable(cmd, log, func(ctx context.Context, db *database, out *table.Writer) error {
		path := cmp.Or(cmd.Flags().Arg(0), "/")
		if !strings.HasPrefix(path, "/") {
			return fmt.Errorf("%q is no path: a path begins with a slash", path)
		}
		deletions, earliest, err := readDeletions(ctx, db, path)
		if err != nil {
			return err
		}
		if err := printDeletions(out, deletions, path); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Looked back to %s, where the database's history begins.\n", moment.Describe(earliest))
		return nil
	})
	return cmd
}

// readDeletions also returns how far back it looked.
func readDeletions(ctx context.Context, db *database, path string) ([]mend.Deletion, zodb.TID, error) {
	s, err := storage.Open(ctx, db.DB, storage.Config{Mode: db.mode, Log: db.log})
	if err != nil {
		return nil, 0, err
	}
	past, err := holdEarliest(ctx, s)
	if err != nil {
		return nil, 0, err
	}
	defer past.Close()
	objects, err := mend.Open(ctx, db.DB)
	if err != nil {
		return nil, 0, err
	}
	defer objects.Close()
	deletions, err := objects.Deletions(ctx, past.TID, path)
	if err != nil {
		return nil, 0, err
	}
	if err := past.Check(ctx); err != nil {
		return nil, 0, fmt.Errorf("the history changed while it was read, so try again: %w", err)
	}
	return deletions, past.TID, nil
}

// holdEarliest holds the first moment that the database has whole. Each refusal names that
// moment, but pruning may pass it before the next try.
func holdEarliest(ctx context.Context, s *storage.Storage) (*storage.Past, error) {
	for at := zodb.TID(0); ; {
		surviveClosedPipe()
		past, err := s.HoldPast(ctx, at)
		gone, isGone := errors.AsType[*storage.TooEarlyError](err)
		if !isGone {
			return past, err
		}
		if gone.Earliest <= at {
			return nil, explainTooEarly(moment.Moment{TID: at}, gone)
		}
		at = gone.Earliest
	}
}

func printDeletions(out *table.Writer, deletions []mend.Deletion, path string) error {
	out.Begin(table.Column{Name: "path"}, table.Column{Name: "time"}, table.Column{Name: "user"}, table.Column{Name: "at"},
		table.Column{Name: "container"}, table.Column{Name: "class"})
	var above []mend.Deletion
	for _, d := range deletions {
		if !d.IsWithin(path) {
			if d.IsAbove(path) {
				above = append(above, d)
			}
			continue
		}
		var container any
		if d.Container != "" {
			container = d.Container
		}
		if err := out.Add(d.Path, d.TID.Time().Local().Format(time.RFC3339), d.User, d.Before, container, d.Class); err != nil {
			return err
		}
	}
	err := out.End()
	for _, d := range above {
		fmt.Fprintf(os.Stderr, "Above that path, %s was deleted at %s, with all that was in it.\n", table.Printable(d.Path), moment.Spell(d.TID))
	}
	return err
}
