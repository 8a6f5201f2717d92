package backup

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
)

func TestOffsets_AgreeWithAMapAcrossRuns(t *testing.T) {
	t.Parallel()
	dir, random := t.TempDir(), rand.New(rand.NewPCG(1, 1))
	want, living := map[zodb.OID]int64{}, map[zodb.OID]bool{}
	var (
		files  []File
		offset int64
	)
	for range 20 {
		o, err := openOffsets(dir, files)
		require.NoError(t, err)
		o.limit = 300
		for range 1 + random.IntN(700) {
			oid := zodb.OID(random.Uint64N(2000) | random.Uint64N(2)<<63)
			got, err := o.Get(oid)
			require.NoError(t, err)
			require.Equal(t, want[oid], got)
			offset++
			want[oid], living[oid] = offset, random.IntN(5) > 0
			require.NoError(t, o.Set(oid, offset, !living[oid]))
		}
		var listed []zodb.OID
		require.NoError(t, o.eachLiving(func(oid zodb.OID) error {
			listed = append(listed, oid)
			return nil
		}))
		maps.DeleteFunc(living, func(_ zodb.OID, lives bool) bool { return !lives })
		require.Equal(t, slices.Sorted(maps.Keys(living)), listed)
		files, err = o.save()
		require.NoError(t, err)
		require.Less(t, len(files), 9)
		o.close()
	}
}

func TestOffsets_SmallRunsLeaveALargeTableAlone(t *testing.T) {
	t.Parallel()
	o, err := openOffsets(t.TempDir(), nil)
	require.NoError(t, err)
	defer o.close()
	for oid := range zodb.OID(10_000) {
		require.NoError(t, o.Set(oid, 1, false))
	}
	require.NoError(t, o.flush())
	large := o.tables[0]
	for oid := range zodb.OID(100) {
		require.NoError(t, o.Set(oid, 2, false))
		require.NoError(t, o.flush())
	}
	require.Same(t, large, o.tables[0])
	require.Less(t, len(o.tables), 9)
}
