package status_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestOfDatabase_ShowsTheCommitLockFromVoteToFinish(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	txn := db.Open().Transaction()
	require.NoError(t, txn.Store(0, 0, storagetest.Record("root")))
	_, err := txn.Vote(t.Context())
	require.NoError(t, err)
	voted, err := status.OfDatabase(t.Context(), db.DB)
	require.NoError(t, err)
	require.Contains(t, voted.LockHolder, "(backend ")
	require.Zero(t, voted.LastTID)

	commit, err := txn.Finish(t.Context())
	require.NoError(t, err)
	finished, err := status.OfDatabase(t.Context(), db.DB)
	require.NoError(t, err)
	require.Empty(t, finished.LockHolder)
	require.Equal(t, commit.TID, finished.LastTID)
}

func TestReport_EscapesWhatClientsNamed(t *testing.T) {
	text := status.Report{
		Daemon:  &status.Storage{Clients: []status.Client{{Label: "label\x1b[2J"}}},
		Classes: []status.Class{{Name: "class\nname"}},
	}.String()
	require.Contains(t, text, `label\x1b[2J`)
	require.Contains(t, text, `class\nname`)
}
