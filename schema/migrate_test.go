package schema

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/tests/pgtest"
)

func TestMigrate_AppliesALaterVersionWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db, err := pg.Open(ctx, pgtest.DSN(t))
	require.NoError(t, err)
	defer db.Close()
	_, err = Prepare(ctx, db, Options{Create: true})
	require.NoError(t, err)

	files := fstest.MapFS{
		"migrations/0003/1.sql": {Data: []byte(`CREATE TABLE added ()`)},
		"migrations/0003/2.sql": {Data: []byte(`SELECT 1/0`)},
	}
	next := migrations{files, Version + 1}
	added := func() (exists bool) {
		require.NoError(t, db.QueryRow(ctx, `SELECT to_regclass('added') IS NOT NULL`).Scan(&exists))
		return exists
	}
	_, err = next.prepare(ctx, db, Options{Create: true})
	require.NoError(t, err)
	require.NoError(t, Require(ctx, db, Version, "this"))
	require.ErrorContains(t, Require(ctx, db, Version+1, "this"), "pgjsonb-storaged migrate")

	_, err = next.migrate(ctx, db, Preserving, false)
	require.ErrorContains(t, err, "division by zero")
	delete(files, "migrations/0003/2.sql")
	plan, err := next.migrate(ctx, db, Preserving, true)
	require.NoError(t, err)
	require.Equal(t, Plan{FromVersion: Version, ToVersion: Version + 1, FromMode: Free, ToMode: Preserving}, plan)
	require.False(t, added())

	_, err = next.migrate(ctx, db, Preserving, false)
	require.NoError(t, err)
	require.True(t, added())
	mode, err := next.prepare(ctx, db, Options{})
	require.NoError(t, err)
	require.Equal(t, Preserving, mode)
	_, err = Prepare(ctx, db, Options{})
	require.ErrorContains(t, err, "upgrade the daemon")
}
