package query_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestParsePath_UnescapesEachStepOnce(t *testing.T) {
	for text, want := range map[string]query.Path{"": {}, "/": {}, "/a.b/0": {"a.b", "0"}, "a~1b/~01/": {"a/b", "~1", ""}} {
		path, err := query.ParsePath(text)
		require.NoError(t, err)
		require.Equal(t, want, path)
	}
	_, err := query.ParsePath("a\x00")
	require.Error(t, err)
}

func TestRun_ReadsAndCannotWrite(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Do(`CREATE TABLE notes AS SELECT 1 AS n`)
	var out strings.Builder
	run := func(sql string) error { return query.Run(t.Context(), db.DB, table.NewWriter(&out, "json"), sql) }

	require.ErrorContains(t, run(`DELETE FROM notes`), "read-only")
	require.ErrorContains(t, run(`COMMIT; DELETE FROM notes`), "multiple commands")
	require.Error(t, run(`SET TRANSACTION READ WRITE`))
	require.NoError(t, run(`SELECT n FROM notes`))
	require.JSONEq(t, `[{"n": 1}]`, out.String())
}

func TestCreateIndex_QuotesNamesAndCanBeRepeated(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	index := query.Index{Class: query.Class{Name: `O'Brien\`}, Path: query.Path{`it's "a\b"`}, Type: "text"}
	name, example, err := query.CreateIndex(t.Context(), db.DB, index)
	require.NoError(t, err)
	const matchSQL = `SELECT count(*) FROM (SELECT $1::text AS class_name, jsonb_build_object($2::text, '…') AS state) AS s WHERE `
	require.EqualValues(t, 1, db.Int(matchSQL+example, index.Class.Name, index.Path[0]))

	again, _, err := query.CreateIndex(t.Context(), db.DB, index)
	require.NoError(t, err)
	require.Equal(t, name, again)

	for _, exists := range []bool{true, false} {
		dropped, err := query.DropIndex(t.Context(), db.DB, name)
		require.NoError(t, err)
		require.Equal(t, exists, dropped)
	}
	_, err = query.DropIndex(t.Context(), db.DB, "object_state_deleted_idx")
	require.ErrorContains(t, err, "the daemon needs")
}
