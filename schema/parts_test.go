package schema

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/tests/pgtest"
)

var updateParts = flag.Bool("update-parts", false, "write the lists in parts/ anew")

func databaseOfVersion(t *testing.T, version int, home string) *pg.DB {
	t.Helper()
	dsn := pgtest.DSN(t)
	db, err := pg.Open(t.Context(), dsn)
	require.NoError(t, err)
	_, err = db.Exec(t.Context(), `CREATE SCHEMA IF NOT EXISTS `+home+`;
		DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET search_path = `+home+`', current_database()); END $$`)
	require.NoError(t, err)
	db.Reset()
	t.Cleanup(db.Close)
	require.NoError(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
		return migrations{migrationFiles, version}.create(t.Context(), tx, Options{Create: true})
	}))
	return db
}

func sourceDigest(t *testing.T, version int) string {
	digest := sha256.New()
	for v := 1; v <= version; v++ {
		names, err := fs.Glob(migrationFiles, fmt.Sprintf("migrations/%04d/*.sql", v))
		require.NoError(t, err)
		for _, name := range names {
			text, err := migrationFiles.ReadFile(name)
			require.NoError(t, err)
			digest.Write(text)
		}
	}
	return hex.EncodeToString(digest.Sum(nil))
}

func writeParts(t *testing.T, version int, path string) {
	tx, err := databaseOfVersion(t, version, homeMarker).Begin(t.Context())
	require.NoError(t, err)
	defer func() { require.NoError(t, tx.Rollback(t.Context())) }()
	_, err = tx.Exec(t.Context(), catalogSettingsSQL)
	require.NoError(t, err)
	parts, err := readParts(t.Context(), tx, homeMarker, nil)
	require.NoError(t, err)

	var lines []string
	for _, p := range parts {
		if _, optional := DefaultIndexes[strings.TrimPrefix(p.Name, homeMarker+".")]; optional {
			continue
		}
		var line strings.Builder
		encoder := json.NewEncoder(&line)
		encoder.SetEscapeHTML(false)
		require.NoError(t, encoder.Encode(p))
		lines = append(lines, strings.TrimSpace(line.String()))
	}
	text := fmt.Sprintf("{\"source\": %q, \"parts\": [\n%s\n]}\n", sourceDigest(t, version), strings.Join(lines, ",\n"))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
}

func TestParts_AreThoseOfTheMigrations(t *testing.T) {
	t.Parallel()
	for version := 1; version <= Version; version++ {
		path := fmt.Sprintf("parts/%d.json", version)
		if *updateParts {
			writeParts(t, version, path)
		}
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		var list partList
		require.NoError(t, json.Unmarshal(text, &list))
		require.Equal(t, sourceDigest(t, version), list.Source, "a migration has changed: run `make schema-dump`")
	}
}

func removal(p part) string {
	switch p.Kind {
	case kindSchema, kindTable, kindView, kindFunction, kindIndex:
		return fmt.Sprintf("DROP %s %s CASCADE", p.Kind, p.Name)
	case kindTrigger:
		return fmt.Sprintf("DROP TRIGGER %s ON %s", p.Name, p.Parent)
	}
	return fmt.Sprintf("ALTER TABLE %s DROP CONSTRAINT %s CASCADE", p.Parent, p.Name)
}

func TestExamine_FindsAndMendsEveryPart(t *testing.T) {
	t.Parallel()
	for version, home := range map[int]string{1: "public", Version: `"My site"`} {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			t.Parallel()
			ctx := t.Context()
			db := databaseOfVersion(t, version, home)
			_, err := db.Exec(ctx, `SELECT pgjsonb_cover(1)`)
			require.NoError(t, err)
			require.NoError(t, Examine(ctx, db, Writing))
			parts, err := expectedParts(version, home)
			require.NoError(t, err)

			for _, p := range parts {
				if p.Kind == kindColumn || slices.Contains(irreplaceable, strings.TrimPrefix(p.Name, home+".")) {
					continue
				}
				_, err = db.Exec(ctx, removal(p))
				require.NoError(t, err, "%s", p)
				var notWhole *NotWholeError
				require.ErrorAs(t, Examine(ctx, db, Writing), &notWhole, "%s", p)
				require.Contains(t, notWhole.Script(), p.String()+" is missing")
				// The administrator's search path need not be the daemon's.
				_, err = db.Exec(ctx, "SET search_path = '';\n"+notWhole.Script()+"RESET search_path; SET pgjsonb.writer = on")
				require.NoError(t, err, notWhole.Script())
			}
			require.NoError(t, Examine(ctx, db, Writing))
		})
	}
}
