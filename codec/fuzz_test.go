package codec

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
)

// storedRows were written when version 1 of the layout was defined.
func storedRows(t testing.TB) (rows []Row) {
	data, err := os.ReadFile("testdata/version1.jsonl")
	require.NoError(t, err)
	for line := range bytes.Lines(data) {
		var s struct {
			ClassMod, ClassName string
			State               json.RawMessage
			Layout              []byte
		}
		require.NoError(t, json.Unmarshal(line, &s))
		rows = append(rows, Row{ClassMod: s.ClassMod, ClassName: s.ClassName, State: s.State, Layout: s.Layout})
	}
	return rows
}

func seedRecords(t testing.TB) (records [][]byte) {
	for _, row := range storedRows(t) {
		record, err := Decode(row)
		require.NoError(t, err)
		records = append(records, record)
	}
	return records
}

func checkRoundTrip(t *testing.T, record []byte) Row {
	row, err := encode(record)
	require.NotErrorIs(t, err, bounds.ErrInternal, "%q", record)
	require.True(t, row.State == nil || json.Valid(row.State) && utf8.Valid(row.State), "%q", record)
	requireDecodes(t, row, record, "the record")
	return row
}

// FuzzParse also requires that a parse for references alone finds those of a full parse.
func FuzzParse(f *testing.F) {
	for _, record := range seedRecords(f) {
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		var full, refsOnly graph.Parser
		fullErr := bounds.Catch(func() { full.Parse(record, false) })
		refsOnlyErr := bounds.Catch(func() { refsOnly.Parse(record, true) })
		require.NotErrorIs(t, fullErr, bounds.ErrInternal)
		require.NotErrorIs(t, refsOnlyErr, bounds.ErrInternal)
		if fullErr == nil && refsOnlyErr == nil && refsOnly.References() != nil {
			require.Equal(t, full.References(), refsOnly.References())
		}
	})
}

func FuzzRoundTrip(f *testing.F) {
	for _, record := range seedRecords(f) {
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, record []byte) { checkRoundTrip(t, record) })
}

func FuzzDecode(f *testing.F) {
	for _, row := range storedRows(f) {
		f.Add(row.ClassMod, row.ClassName, row.State, row.Layout)
	}
	f.Fuzz(func(t *testing.T, module, name string, state, layout []byte) {
		for _, layout := range [][]byte{layout, nil} {
			_, err := Decode(Row{ClassMod: module, ClassName: name, State: state, Layout: layout})
			require.NotErrorIs(t, err, bounds.ErrInternal)
		}
	})
}

func TestEncode_DamagedRecordsComeBackFromPostgreSQL(t *testing.T) {
	t.Parallel()
	seeds, rng := seedRecords(t), rand.New(rand.NewPCG(1, 2))
	records, rows := make([][]byte, 10_000), make([]Row, 10_000)
	for i := range records {
		record, donor := bytes.Clone(seeds[rng.IntN(len(seeds))]), seeds[rng.IntN(len(seeds))]
		at, from := rng.IntN(len(record)), rng.IntN(len(donor))
		switch rng.IntN(3) {
		case 0:
			record[at] = byte(rng.Uint32())
		case 1:
			record = slices.Delete(record, at, min(len(record), at+1+rng.IntN(4)))
		default:
			record = slices.Insert(record, at, donor[from:min(len(donor), from+1+rng.IntN(8))]...)
		}
		records[i], rows[i] = record, checkRoundTrip(t, record)
	}
	rebuilt := 0
	for i, row := range throughPostgreSQL(t, rows) {
		requireDecodes(t, row, records[i], "the record")
		if row.Raw == nil {
			rebuilt++
		}
	}
	require.Greater(t, rebuilt, len(rows)/20, "enough stay readable to try the writer")
}
