package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/typed"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

func objectCommand(log *slog.Logger) *cobra.Command {
	cmd := group("object", "Read and mend single objects",
		objectGetCommand(log), objectListCommand(log), objectHistoryCommand(log), objectDeletedCommand(log),
		objectSetCommand(log), objectDeleteCommand(log))
	cmd.Long = cmd.Short + ".\n\nAn OBJECT is an oid (42 or 0x2a) or a path (/Plone/news). " +
		"A PATH leads into its state, as in title or data/0."
	return cmd
}

// A target is what the arguments OBJECT and PATH name.
type target struct {
	*mend.Objects
	oid  zodb.OID
	path query.Path
	past *storage.Past // nil for the present
}

func withTarget(ctx context.Context, db *database, object, path string, run func(target) error) error {
	return target{}.with(ctx, db, object, path, run)
}

// withTargetAt reads the database as it was at a moment, if one is given.
// Before it prints, run must pass the outcome of its reads through checked.
func withTargetAt(ctx context.Context, db *database, at moment.Moment, object, path string, run func(target) error) error {
	if at.TID == 0 {
		return withTarget(ctx, db, object, path, run)
	}
	s, err := storage.Open(ctx, db.DB, storage.Config{Mode: db.mode, Log: db.log})
	if err != nil {
		return err
	}
	past, err := holdPast(ctx, s, at)
	if err != nil {
		return err
	}
	defer past.Close()
	if err := (target{past: past}).with(ctx, db, object, path, run); err != nil {
		return fmt.Errorf("as of %s: %w", at, err)
	}
	return nil
}

// checked returns the error of a read, unless the moment was pruned meanwhile. Then not even
// "there is no object" can be believed.
func (t target) checked(ctx context.Context, err error) error {
	if t.past == nil {
		return err
	}
	return cmp.Or(t.past.Check(ctx), err)
}

func (t target) with(ctx context.Context, db *database, object, path string, run func(target) error) (err error) {
	t.path, err = query.ParsePath(path)
	if err != nil {
		return err
	}
	t.Objects, err = mend.Open(ctx, db.DB)
	if err != nil {
		return err
	}
	defer t.Close()
	if t.past != nil {
		if err := t.GoBack(ctx, t.past.TID); err != nil {
			return err
		}
	}
	t.oid, err = t.Find(ctx, object)
	if err != nil {
		return t.checked(ctx, err)
	}
	return run(t)
}

func objectGetCommand(log *slog.Logger) *cobra.Command {
	var (
		revision tid
		at       moment.Moment
	)
	cmd := &cobra.Command{Use: "get OBJECT [PATH]", Short: "Print an object's state, or a part of it, as JSON", Args: arguments(1, 2)}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		if revision != 0 && at.TID != 0 {
			return errors.New("give --tid or --at, not both")
		}
		return withTargetAt(ctx, db, at, cmd.Flags().Arg(0), cmd.Flags().Arg(1), func(t target) error {
			found, err := t.Get(ctx, t.oid, zodb.TID(revision), t.path)
			if err := t.checked(ctx, err); err != nil {
				return err
			}
			text, err := json.MarshalIndent(struct {
				Zoid  int64           `json:"zoid"`
				TID   string          `json:"tid"`
				Class string          `json:"class"`
				Value json.RawMessage `json:"value"`
			}{int64(t.oid), found.TID.String(), found.Class, found.Value}, "", "  ")
			if err == nil {
				_, err = fmt.Println(table.PrintableJSON(text))
			}
			return err
		})
	})
	cmd.Flags().Var(&revision, "tid", "an older revision")
	momentFlag(cmd.Flags(), &at, "at", "read it as it was then, by its path of that time")
	return cmd
}

// paging holds the flags of a list that comes in pages.
type paging struct {
	limit uint16
	after string
}

func (p *paging) register(cmd *cobra.Command) {
	cmd.Flags().Uint16Var(&p.limit, "limit", 100, "the most rows to print")
	cmd.Flags().StringVar(&p.after, "after", "", "go on after this `cursor`, which the page before has named")
}

// fetch is the number of rows to ask for: one more than a page, to learn whether another follows.
func (p paging) fetch() int { return int(max(p.limit, 1)) + 1 }

// printPage prints one page of a list. The first cell of each row is its cursor for the next page.
func printPage[T any](out *table.Writer, p paging, rows []T, cells func(T) []any) error {
	page := rows[:min(len(rows), p.fetch()-1)]
	for _, row := range page {
		if err := out.Add(cells(row)...); err != nil {
			return err
		}
	}
	err := out.End()
	if len(page) < len(rows) {
		cursor := fmt.Sprint(cells(page[len(page)-1])[0])
		fmt.Fprintf(os.Stderr, "There is more: add --after=%s\n", table.Printable(typed.ShellQuote(cursor)))
	}
	return err
}

func objectListCommand(log *slog.Logger) *cobra.Command {
	var (
		page  paging
		class string
		at    moment.Moment
	)
	cmd := &cobra.Command{Use: "list [OBJECT]", Short: "List a container's items, or the objects of a class", Args: arguments(0, 1)}
	withTable(cmd, log, func(ctx context.Context, db *database, out *table.Writer) error {
		return withTargetAt(ctx, db, at, cmp.Or(cmd.Flags().Arg(0), "/"), "", func(t target) error {
			var after *string
			if cmd.Flags().Changed("after") {
				after = &page.after
			}
			if class != "" && cmd.Flags().NArg() > 0 {
				return errors.New("give an OBJECT or --class, not both")
			}
			entries, err := t.list(ctx, class, after, page.fetch())
			if err := t.checked(ctx, err); err != nil {
				return err
			}
			out.Begin(table.Column{Name: "key"}, table.Column{Name: "zoid", Kind: table.Number}, table.Column{Name: "tid"},
				table.Column{Name: "class"}, table.Column{Name: "bytes", Kind: table.Number}, table.Column{Name: "value", Kind: table.JSON})
			return printPage(out, page, entries, func(e mend.Entry) []any {
				switch {
				case e.Zoid != nil:
					return []any{e.Key, *e.Zoid, e.TID, e.Class, e.Size, nil}
				case e.Value == nil: // a set's member
					return []any{e.Key, nil, nil, nil, nil, nil}
				}
				return []any{e.Key, nil, nil, nil, nil, string(e.Value)}
			})
		})
	})
	cmd.Flags().StringVar(&class, "class", "", "list the objects of this class")
	momentFlag(cmd.Flags(), &at, "at", "list what was there then, by the paths of that time")
	page.register(cmd)
	return cmd
}

func (t target) list(ctx context.Context, class string, after *string, limit int) ([]mend.Entry, error) {
	if class == "" {
		return t.Items(ctx, t.oid, after, limit)
	}
	parsed, err := query.ParseClass(class)
	if err != nil {
		return nil, err
	}
	return t.OfClass(ctx, parsed, after, limit)
}

func objectHistoryCommand(log *slog.Logger) *cobra.Command {
	var page paging
	cmd := &cobra.Command{Use: "history OBJECT", Short: "List an object's revisions, newest first", Args: arguments(1, 1)}
	withTable(cmd, log, func(ctx context.Context, db *database, out *table.Writer) error {
		return withTarget(ctx, db, cmd.Flags().Arg(0), "", func(t target) error {
			before := tid(zodb.MaxTID)
			if page.after != "" {
				if err := before.Set(page.after); err != nil {
					return fmt.Errorf("--after: %w", err)
				}
			}
			revisions, err := t.History(ctx, t.oid, zodb.TID(before), page.fetch())
			if err != nil {
				return err
			}
			out.Begin(table.Column{Name: "tid"}, table.Column{Name: "time"}, table.Column{Name: "user"}, table.Column{Name: "description"},
				table.Column{Name: "bytes", Kind: table.Number}, table.Column{Name: "deleted", Kind: table.Boolean})
			return printPage(out, page, revisions, func(r mend.Revision) []any {
				return []any{r.TID, r.Time.UTC().Format(time.RFC3339), r.User, r.Description, r.Size, r.Deleted}
			})
		})
	})
	page.register(cmd)
	return cmd
}
