package schema

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"pgjsonb-storaged/internal/pg"
)

// DETACH CONCURRENTLY and column compression came with PostgreSQL 14.
const oldestServer = 140000

// The catalog is read directly: a name lookup may be answered from a cache that
// is older than the wait for the migration lock.
const surveySQL = `
WITH visible AS (
    SELECT c.oid, c.relname::text AS name
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = ANY (current_schemas(false))
      AND c.relname IN ('pgjsonb_migration', 'object_state', 'object_history', 'transaction_log', 'blob_state', 'pgjsonb_database')
)
SELECT current_setting('server_version_num')::int,
       current_setting('server_encoding'),
       EXISTS (SELECT FROM visible WHERE name IN ('pgjsonb_migration', 'pgjsonb_database'))
           -- Or in a schema of the search path that the role may not use.
           OR EXISTS (SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                      WHERE c.relname = 'pgjsonb_migration'
                        AND quote_ident(n.nspname) = ANY (regexp_split_to_array(current_setting('search_path'), ', *'))),
       ARRAY(SELECT name FROM visible ORDER BY name),
       coalesce((SELECT min(a.atttypid::regtype::text) FROM visible v JOIN pg_attribute a ON a.attrelid = v.oid
                 WHERE v.name = 'object_state' AND a.attname = 'state'), '')`

const versionSQL = `SELECT coalesce(max(version), 0) FROM pgjsonb_migration`

// A role that only reads may have been denied the advisory locks.
const mayLockSQL = `SELECT has_function_privilege('pg_advisory_xact_lock(integer, integer)', 'EXECUTE')`

var errUnreadable = errors.New("cannot read the schema's own tables")

func lockSchema(ctx context.Context, q pg.Querier) error {
	var allowed bool
	if err := q.QueryRow(ctx, mayLockSQL).Scan(&allowed); err != nil || !allowed {
		return err
	}
	_, err := q.Exec(ctx, pg.SchemaLockSQL)
	return err
}

// inspect refuses a database that this build must not use, and returns its schema's
// version: zero if it is still without our tables. It takes the schema lock.
func inspect(ctx context.Context, q pg.Querier, last int) (version int, err error) {
	if err := lockSchema(ctx, q); err != nil {
		return 0, fmt.Errorf("lock the schema: %w", err)
	}
	var (
		server              int
		encoding, stateType string
		ours                bool
		tables              []string
	)
	if err := q.QueryRow(ctx, surveySQL).Scan(&server, &encoding, &ours, &tables, &stateType); err != nil {
		return 0, fmt.Errorf("inspect the database: %w", err)
	}
	switch {
	case server < oldestServer:
		return 0, fmt.Errorf("the server is PostgreSQL %d: upgrade it to %d or later", server/10000, oldestServer/10000)
	case encoding != "UTF8":
		return 0, fmt.Errorf("the database's encoding is %s, and JSONB needs UTF8: use a database made with "+
			"CREATE DATABASE … TEMPLATE template0 ENCODING 'UTF8'", encoding)
	case ours:
		return readVersion(ctx, q, last)
	case len(tables) > 0:
		return 0, fmt.Errorf("the database holds %s of %s: give the daemon an empty database, and copy the site into it with zodbconvert",
			strings.Join(tables, ", "), guessProduct(stateType))
	}
	return 0, nil
}

func guessProduct(stateType string) string {
	switch stateType {
	case "bytea":
		return "another product (RelStorage, it seems)"
	case "jsonb":
		return "another product (zodb-pgjsonb, it seems)"
	}
	return "another product"
}

func readVersion(ctx context.Context, q pg.Querier, last int) (found int, err error) {
	switch err := q.QueryRow(ctx, versionSQL).Scan(&found); {
	case err != nil:
		return 0, fmt.Errorf("%w: %w", errUnreadable, err)
	case found > last:
		return 0, fmt.Errorf("schema is version %d, this build knows %d: upgrade the daemon", found, last)
	case found == 0:
		return 0, fmt.Errorf("%w: pgjsonb_migration lists no version", errUnreadable)
	}
	return found, nil
}
