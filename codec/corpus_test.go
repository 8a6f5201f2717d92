//go:build corpus

package codec

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

type tally struct{ records, raw, pickles, layouts int }

func (c tally) check(t *testing.T) {
	t.Logf("%d records, %d with a raw copy; %d bytes of pickles, layouts %.2f%% of that",
		c.records, c.raw, c.pickles, 100*float64(c.layouts)/float64(c.pickles))
	require.Less(t, 1000*c.raw, c.records, "raw copies for under 0.1% of records")
	// The header alone is more than 10% of a toy database's records.
	if c.pickles > 100*c.records {
		require.Less(t, 10*c.layouts, c.pickles, "layouts under 10% of the pickles")
	}
}

func TestCorpus_EveryRevisionComesBackFromPostgreSQL(t *testing.T) {
	folder := os.Getenv("PGJSONB_CORPUS")
	require.NotEmpty(t, folder, "PGJSONB_CORPUS")
	var all tally
	for _, database := range oracle(t, "databases", folder) {
		name, err := filepath.Rel(folder, database.Name)
		require.NoError(t, err)
		t.Run(name, func(t *testing.T) {
			samples := oracle(t, "corpus", database.Name)
			rows := make([]Row, len(samples))
			for i, s := range samples {
				rows[i] = Encode(s.Record)
			}
			var one tally
			slow := slowCoder()
			for i, row := range throughPostgreSQL(t, rows) {
				s := samples[i]
				requireDecodes(t, row, s.Record, s.Name)
				requireSameWithoutFastPaths(t, slow, s, row)
				require.Equal(t, s.Refs, row.Refs, s.Name)
				if i%5 == 0 {
					editOneText(t, s)
				}
				for _, c := range []*tally{&one, &all} {
					c.records++
					if row.Raw != nil {
						c.raw++
					}
					c.pickles += len(s.Record)
					c.layouts += len(row.Layout)
				}
			}
			one.check(t)
		})
	}
	all.check(t)
}
