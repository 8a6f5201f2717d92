package transfer_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestExport_BesideAClearFailsAndLeavesNoFile(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	for oid := range zodb.OID(3) {
		s.Put(oid, 0, storagetest.Record("x"))
	}
	folder := t.TempDir()
	export := transfer.Export{
		DB: db.DB, Storage: s.Storage, Path: filepath.Join(folder, "Data.fs"),
		Progress: func(string, int64, int64) {
			require.NoError(t, pack.NewPacker(db.DB, pack.Schedule{}, db.Log()).Clear(t.Context()))
		},
	}

	_, err := export.Run(t.Context())
	require.ErrorIs(t, err, storage.ErrHistoryChanged)
	left, err := os.ReadDir(folder)
	require.NoError(t, err)
	require.Empty(t, left)
}
