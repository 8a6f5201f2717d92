package check_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/check"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func run(t *testing.T, db *storagetest.Database) check.Report {
	t.Helper()
	report, err := check.Run(t.Context(), db.DB, db.Blobs(blobs.Config{}), func(string, int64, int64) {})
	require.NoError(t, err)
	return report
}

func TestRun_FindsEachKindOfDamage(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Put(1, 0, storagetest.Record("child"))
	s.Put(0, 0, storagetest.Record("root", 1))
	require.Equal(t, check.Report{Revisions: 2, Counts: map[string]int64{}, Findings: []check.Finding{}}, run(t, db))

	for _, c := range []struct{ kind, damage, repair string }{
		{check.Checksum, `object_state SET state = '["other"]' WHERE zoid = 1`, `object_state SET state = '["child"]' WHERE zoid = 1`},
		{check.Refs, `object_state SET refs = '{}' WHERE zoid = 0`, `object_state SET refs = '{1}' WHERE zoid = 0`},
		{check.Log, `transaction_log SET oids = '{1,7}' WHERE oids = '{1}'`, `transaction_log SET oids = '{1}' WHERE oids = '{1,7}'`},
	} {
		db.Do("UPDATE " + c.damage)
		report := run(t, db)
		db.Do("UPDATE " + c.repair)
		require.Equal(t, map[string]int64{c.kind: 1}, report.Counts)
		require.EqualValues(t, 1, report.Damage)
	}
}

func TestRun_ADanglingReferenceIsDamageOnlyIfReachable(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Put(1, 0, storagetest.Record("garbage", 8))
	s.Put(2, 0, storagetest.Record("in use", 0, 9))
	s.Put(0, 0, storagetest.Record("root", 2))

	report := run(t, db)
	require.Equal(t, map[string]int64{check.Dangling: 2}, report.Counts)
	require.EqualValues(t, 1, report.Damage)
	require.Equal(t, []string{"0x00", "0x02"}, report.Findings[0].Path)
}
