package schema

import (
	"context"
	_ "embed"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

//go:embed migrations/0001/8_containers.sql
var containersSQL string

// A view takes no parameters, so the moment is written into it, as a number.
const pastViewSQL = `
CREATE TEMPORARY VIEW object_state_then AS
SELECT zoid, tid, deleted, class_mod, class_name, state, state_size, refs FROM object_state WHERE tid <= %[1]d
UNION ALL
SELECT zoid, tid, deleted, class_mod, class_name, state, state_size, refs FROM object_history WHERE tid <= %[1]d AND superseded_by > %[1]d;
`

var functionName = regexp.MustCompile(`CREATE FUNCTION zodb\.(\w+\()`)

// A PastView lets SQL that was written for the present read an earlier moment.
//
// It is a temporary view of the objects as they were, with temporary copies of the functions for
// containers and paths, which read that view. The copies are made from the migration's own text.
// So the rules for what a container holds stand once, and every version of the schema will do.
type PastView struct{ names *strings.Replacer }

// OpenPastView makes the view in a transaction, which the caller must never commit.
// The caller must also keep the moment from being pruned.
func OpenPastView(ctx context.Context, tx pgx.Tx, at zodb.TID) (*PastView, error) {
	names := []string{"object_state", "pg_temp.object_state_then"}
	for _, found := range functionName.FindAllStringSubmatch(containersSQL, -1) {
		names = append(names, "zodb."+found[1], "pg_temp."+found[1])
	}
	view := &PastView{strings.NewReplacer(names...)}
	_, err := tx.Exec(ctx, fmt.Sprintf(pastViewSQL, int64(at))+view.Rewrite(containersSQL))
	if code := pg.Code(err); code == pg.ReadOnlyTransaction || code == pg.InsufficientPrivilege {
		return nil, fmt.Errorf("reading an earlier moment needs a temporary view, so connect to the primary, "+
			"as a user with the TEMPORARY right on the database: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("make a view of the database at %s: %w", at, err)
	}
	return view, nil
}

// Rewrite returns a statement that reads the view wherever the given one reads object_state,
// be it directly or through a function such as zodb.items. It is for our own SQL, never a user's.
func (v *PastView) Rewrite(sql string) string { return v.names.Replace(sql) }
