package mend_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestParseID_ReadsSQLsAndZODBsSpellings(t *testing.T) {
	for text, want := range map[string]uint64{"42": 42, "010": 10, " 0X2A ": 42, "0000000000000010": 16, "-1": 1<<64 - 1} {
		id, err := mend.ParseID(text)
		require.NoError(t, err)
		require.Equal(t, want, id, text)
	}
	for _, text := range []string{"", "2a", "0x", "0x10000000000000000"} {
		_, err := mend.ParseID(text)
		require.Error(t, err, text)
	}
}

func TestApply_RefusesWhatWouldDoHarm(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Put(1, 0, storagetest.Record("child"))
	last := s.Put(0, 0, storagetest.Record("root", 1))
	objects, err := mend.Open(t.Context(), db.DB)
	require.NoError(t, err)
	defer objects.Close()

	edit := mend.Change{OID: 0, IfTID: last, Path: query.Path{"0"}, Value: []byte(`"edited"`)}
	for want, change := range map[string]mend.Change{
		"there is no object": {OID: 9, Remove: true},
		"still refer to":     {OID: 1, Remove: true},
		"is the root":        {OID: 0, Remove: true},
		"it has changed":     {OID: 1, IfTID: last, Path: edit.Path, Value: edit.Value},
		"the database lacks": {OID: 1, Path: edit.Path, Value: []byte(`{"@ref": "0000000000000009"}`)},
		"a blob's record":    {OID: 1, Class: query.Class{Module: "ZODB.blob", Name: "Blob"}},
	} {
		_, err := objects.Apply(t.Context(), s.Storage, change)
		require.ErrorContains(t, err, want)
	}
	require.EqualValues(t, last, db.Int(`SELECT max(tid) FROM transaction_log`))

	tid, err := objects.Apply(t.Context(), s.Storage, edit)
	require.NoError(t, err)
	found, err := objects.Get(t.Context(), 0, 0, edit.Path)
	require.NoError(t, err)
	require.Equal(t, mend.Object{TID: tid, Class: "app.Thing", Value: edit.Value}, found)
}
