// Package smallcorpus_test holds the codec to a committed set of real ZODB
// records, which ../make_small_corpus.py made. It needs no PGJSONB_CORPUS.
package smallcorpus_test

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/tests/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A sample is a record, with the class and the references that Python found in it.
type sample struct {
	Name, Class string
	Refs        []zodb.OID
	Record      []byte
}

func readCorpus(t *testing.T) (samples []sample) {
	t.Helper()
	data, err := os.ReadFile("testdata/records.jsonl")
	require.NoError(t, err)
	for line := range bytes.Lines(data) {
		var s sample
		require.NoError(t, json.Unmarshal(line, &s))
		samples = append(samples, s)
	}
	require.NotEmpty(t, samples)
	return samples
}

func TestSmallCorpus_EveryRecordComesBackFromJSONB(t *testing.T) {
	conn, err := pgx.Connect(t.Context(), pgtest.DSN(t))
	require.NoError(t, err)
	defer func() { require.NoError(t, conn.Close(t.Context())) }()

	for _, s := range readCorpus(t) {
		row := codec.Encode(s.Record)
		require.Nil(t, row.Raw, "%s needs a raw copy", s.Name)
		require.Equal(t, s.Class, row.ClassMod+"."+row.ClassName, s.Name)
		require.Equal(t, s.Refs, row.Refs, s.Name)

		// JSONB reorders keys and respells numbers and strings.
		var stored string
		err := conn.QueryRow(t.Context(), `SELECT $1::text::jsonb::text`, string(row.State)).Scan(&stored)
		require.NoError(t, err, s.Name)
		row.State = []byte(stored)

		record, err := codec.Decode(row)
		require.NoError(t, err, s.Name)
		require.Equal(t, s.Record, record, s.Name)
	}
}
