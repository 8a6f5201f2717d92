package pack

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// Pack decides what to remove by the rows of these tables.
var bookkeepingTables = []string{"pgjsonb_database", "pgjsonb_pack", "pgjsonb_garbage", "pgjsonb_lease"}

// refuseUnsafeAdditions returns an error if a user has added a child table, a rule or
// a trigger that could silently change what pack's statements do.
func (s *session) refuseUnsafeAdditions(ctx context.Context) error {
	additions, err := schema.FindAdditions(ctx, s.conn)
	if err != nil {
		return err
	}
	if children := additions.Where(func(a schema.Addition) bool { return a.Kind == "child table" }); len(children) > 0 {
		return fmt.Errorf("nothing can be removed safely beside %s: part them with ALTER TABLE … NO INHERIT", children)
	}
	additions = additions.Where(func(a schema.Addition) bool {
		return a.Kind == "rule" || a.Before && a.EachRow && slices.Contains(bookkeepingTables, a.Table)
	})
	if len(additions) > 0 {
		return fmt.Errorf("nothing can be removed safely beside %s: drop it, or use an AFTER trigger instead", additions)
	}
	return schema.RequireAttached(ctx, s.conn)
}

const deadlockTries = 5

// remove runs a step that deletes rows, as one transaction. The step returns how many it
// has deleted from each table. If a user's trigger or cascading foreign key has written any
// other row of ours, or if leftoverSQL finds one that should have gone, all is rolled back.
func (s *session) remove(ctx context.Context, step func() (deleted map[string]int64, err error), leftoverSQL string, args ...any) (err error) {
	for range deadlockTries {
		err = pgx.BeginFunc(ctx, s.conn, func(pgx.Tx) error { return s.removeOnce(ctx, step, leftoverSQL, args) })
		if pg.Code(err) != pg.Deadlock {
			break
		}
	}
	return err
}

// immediateSQL makes deferred triggers run at once, so that removeOnce counts their writes.
const immediateSQL = `SET CONSTRAINTS ALL IMMEDIATE`

func (s *session) removeOnce(ctx context.Context, step func() (map[string]int64, error), leftoverSQL string, args []any) error {
	if _, err := s.conn.Exec(ctx, immediateSQL); err != nil {
		return err
	}
	before, err := schema.TakeTally(ctx, s.conn)
	if err != nil {
		return err
	}
	deleted, err := step()
	if err != nil {
		return err
	}
	additions, err := schema.FindAdditions(ctx, s.conn) // after the step, whose locks keep new ones out
	if err != nil || len(additions) == 0 {
		return err
	}
	after, err := schema.TakeTally(ctx, s.conn)
	if err != nil {
		return err
	}
	expected := schema.Tally{"pgjsonb_garbage": {Updated: schema.AnyNumber}, "pgjsonb_blob_content": {Updated: schema.AnyNumber}}
	for table, n := range deleted {
		expected[table] = schema.Writes{Deleted: n}
	}
	if fault := after.Check(before, expected); fault != nil {
		return additions.Blame(fault)
	}
	var left bool
	if leftoverSQL != "" {
		err = s.conn.QueryRow(ctx, leftoverSQL, args...).Scan(&left)
	}
	if left {
		return additions.Blame(errors.New("rows were kept from being deleted"))
	}
	return err
}

// deleteFrom is remove for one plain DELETE. leftoverSQL takes the same arguments, and is
// empty where a row that stays does no harm.
func (s *session) deleteFrom(ctx context.Context, table, deleteSQL, leftoverSQL string, args ...any) (n int64, err error) {
	err = s.remove(ctx, func() (map[string]int64, error) {
		tag, err := s.conn.Exec(ctx, deleteSQL, args...)
		n = tag.RowsAffected()
		return map[string]int64{table: n}, err
	}, leftoverSQL, args...)
	return n, err
}
