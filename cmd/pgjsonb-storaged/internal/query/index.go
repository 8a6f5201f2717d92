package query

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// An Index describes an index on one attribute path in the objects of a class.
type Index struct {
	Name     string // if empty, it is derived from the other fields
	Class    Class
	Path     Path
	Type     string // text, prefix, number, time or fulltext
	Language string // of fulltext
}

// plan returns the SQL that follows "ON object_state", and an example of a condition
// that the index serves. Each type must index any value cheaply: a value that is too
// large would fail its commit, and a slow one would delay all commits.
func (x Index) plan() (definition, example string, err error) {
	var method, expression, comparison string
	switch value := x.Path.expression("->"); x.Type {
	case "text": // a hash index keeps four bytes of a string, however long it is
		method, expression, comparison = "hash", x.Path.expression("->>"), "= '…'"
	case "prefix": // 200 characters always fit a B-tree's entry, and LIKE needs the C collation
		method, expression, comparison = "btree", "left("+x.Path.expression("->>")+`, 200) COLLATE "C"`, "LIKE '…%'"
	case "number":
		method, expression, comparison = "btree", "zodb.as_number("+value+")", "> 0"
	case "time":
		method, expression, comparison = "btree", "zodb.as_time("+value+")", "> '2025-01-01'"
	case "fulltext":
		language := literal(x.Language)
		method, expression, comparison = "gin", "zodb.words("+value+", "+language+")", "@@ websearch_to_tsquery("+language+", '…')"
	default:
		return "", "", errors.New("the type must be text, prefix, number, time or fulltext")
	}
	if len(x.Path) == 0 && x.Type != "fulltext" {
		return "", "", errors.New("name the path of an attribute, such as title")
	}
	return fmt.Sprintf("USING %s ((%s)) WHERE %s", method, expression, x.Class.condition()),
		fmt.Sprintf("%s AND %s %s", x.Class.condition(), expression, comparison), nil
}

// CreateIndex builds an index while commits go on, unless it exists. It returns its
// name, and a condition that it serves.
func CreateIndex(ctx context.Context, db *pg.DB, x Index) (name, example string, err error) {
	definition, example, err := x.plan()
	if err != nil {
		return "", "", err
	}
	name = x.Name
	if name == "" {
		words := plainName("zodb " + x.Class.Name + " " + strings.Join(x.Path, " ") + " " + x.Type)
		name = fmt.Sprintf("%s_%08x", clip(words, maxName-9), nameChecksum(definition))
	}
	if len(name) > maxName || !isText(name) {
		return "", "", fmt.Errorf("an index's name is text of up to %d bytes", maxName)
	}
	if x.Name == "" {
		replaced, err := ReplaceIndex(ctx, db, name)
		if replaced || err != nil {
			return name, example, err
		}
	}
	return name, example, build(ctx, db, name, definition, x.Name == "")
}

// nameChecksum gives a text index the name that its SP-GiST forerunner had. Scripts
// that know the name go on working, and no second index is built beside the first.
func nameChecksum(definition string) uint32 {
	if rest, isHash := strings.CutPrefix(definition, "USING hash "); isHash {
		definition = "USING spgist " + rest
	}
	return crc32.ChecksumIEEE([]byte(definition))
}

// RestoreDefaultIndexes builds those of the default indexes that are missing.
func RestoreDefaultIndexes(ctx context.Context, db *pg.DB) error {
	for _, name := range DefaultIndexes() {
		if err := build(ctx, db, name, schema.DefaultIndexes[name], true); err != nil {
			return err
		}
	}
	return nil
}

// DefaultIndexes names the indexes that a new database has for its users.
func DefaultIndexes() []string { return slices.Sorted(maps.Keys(schema.DefaultIndexes)) }

const findIndexSQL = `
SELECT i.indexrelid::regclass::text, i.indisvalid, i.indisprimary OR c.relname = 'object_state_deleted_idx'
FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid WHERE i.indrelid = 'object_state'::regclass AND c.relname::text = $1`

type foundIndex struct {
	quoted        string // empty if there is none
	valid, needed bool
}

func findIndex(ctx context.Context, q pg.Querier, name string) (x foundIndex, err error) {
	err = q.QueryRow(ctx, findIndexSQL, name).Scan(&x.quoted, &x.valid, &x.needed)
	if errors.Is(err, pgx.ErrNoRows) {
		err = nil
	}
	return x, err
}

// build creates an index while commits go on. Set acceptExisting only if the name is
// derived from the definition, so that an index of that name must be the same one.
func build(ctx context.Context, db *pg.DB, name, definition string, acceptExisting bool) error {
	conn, err := db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	pg.WatchClient(ctx, conn)
	x, err := findIndex(ctx, conn, name)
	switch {
	case err != nil || x.valid && acceptExisting:
		return err
	case x.valid:
		return fmt.Errorf("there is an index %s already: drop it, or choose another name", name)
	case x.quoted != "": // left by a build that was stopped
		if _, err := conn.Exec(ctx, "DROP INDEX CONCURRENTLY "+x.quoted); err != nil {
			return explain(err)
		}
	}
	_, err = conn.Exec(ctx, "CREATE INDEX CONCURRENTLY "+identifier(name)+" ON object_state "+definition)
	if err != nil {
		return fmt.Errorf("build %s (run this again, or `index drop` what is left of it): %w", name, explain(err))
	}
	_, err = conn.Exec(ctx, "ANALYZE object_state") // the planner knows nothing of an expression until then
	return err
}

// DropIndex removes an index of object_state while commits go on. It reports whether there was one.
func DropIndex(ctx context.Context, db *pg.DB, name string) (bool, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return false, err
	}
	defer pg.Close(conn)
	x, err := findIndex(ctx, conn, name)
	if err != nil || x.quoted == "" {
		return false, err
	}
	if x.needed {
		return false, fmt.Errorf("the daemon needs the index %s", name)
	}
	_, err = conn.Exec(ctx, "DROP INDEX CONCURRENTLY "+x.quoted)
	return true, explain(err)
}

const listIndexesSQL = `
SELECT c.relname AS name, pg_relation_size(c.oid) AS bytes, pg_stat_get_numscans(c.oid) AS scans, i.indisvalid AS valid,
       substring(pg_get_indexdef(c.oid) FROM ' USING (.*)') AS definition
FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
WHERE i.indrelid = 'object_state'::regclass AND NOT i.indisprimary AND c.relname <> 'object_state_deleted_idx'
ORDER BY 1`

// ListIndexes writes the indexes that users may drop, with their size and use.
func ListIndexes(ctx context.Context, db *pg.DB, out *table.Writer) error {
	return Run(ctx, db, out, listIndexesSQL)
}
