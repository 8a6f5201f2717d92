package schema

import (
	"context"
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
      AND c.relname IN ('pgjsonb_migration', 'object_state', 'object_history', 'transaction_log', 'blob_state')
)
SELECT current_setting('server_version_num')::int,
       current_setting('server_encoding'),
       EXISTS (SELECT FROM visible WHERE name = 'pgjsonb_migration'),
       ARRAY(SELECT name FROM visible ORDER BY name),
       coalesce((SELECT min(a.atttypid::regtype::text) FROM visible v JOIN pg_attribute a ON a.attrelid = v.oid
                 WHERE v.name = 'object_state' AND a.attname = 'state'), '')`

const versionSQL = `SELECT coalesce(max(version), 0) FROM pgjsonb_migration`

// inspect refuses a database that this build must not use, and reports whether
// it is still without our tables.
func inspect(ctx context.Context, q pg.Querier) (empty bool, err error) {
	var (
		server              int
		encoding, stateType string
		ours                bool
		tables              []string
	)
	if err := q.QueryRow(ctx, surveySQL).Scan(&server, &encoding, &ours, &tables, &stateType); err != nil {
		return false, fmt.Errorf("inspect the database: %w", err)
	}
	switch {
	case server < oldestServer:
		return false, fmt.Errorf("the server is PostgreSQL %d: upgrade it to %d or later", server/10000, oldestServer/10000)
	case encoding != "UTF8":
		return false, fmt.Errorf("the database's encoding is %s, and JSONB needs UTF8: use a database made with "+
			"CREATE DATABASE … TEMPLATE template0 ENCODING 'UTF8'", encoding)
	case ours:
		return false, checkVersion(ctx, q)
	case len(tables) > 0:
		return false, fmt.Errorf("the database holds %s of %s: give the daemon an empty database, and copy the site into it with zodbconvert",
			strings.Join(tables, ", "), owner(stateType))
	}
	return true, nil
}

func owner(stateType string) string {
	switch stateType {
	case "bytea":
		return "another product (RelStorage, it seems)"
	case "jsonb":
		return "another product (zodb-pgjsonb, it seems)"
	}
	return "another product"
}

func checkVersion(ctx context.Context, q pg.Querier) error {
	var found int
	if err := q.QueryRow(ctx, versionSQL).Scan(&found); err != nil {
		return fmt.Errorf("read the schema version: %w", err)
	}
	if found > Version {
		return fmt.Errorf("schema is version %d, this build knows %d: upgrade the daemon", found, Version)
	}
	if found < Version {
		return fmt.Errorf("table pgjsonb_migration does not list schema version %d: restore the whole database from its backup", Version)
	}
	return nil
}
