package timing_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/timing"
)

func TestTotals_BucketsAreCumulativeAndIncludeTheirBound(t *testing.T) {
	var h timing.Histogram
	h.Add(timing.Bounds[0])
	h.Add(timing.Bounds[0] + 1)
	h.Add(time.Hour)
	totals := h.Totals()
	require.EqualValues(t, 3, totals.Count)
	require.EqualValues(t, 1, totals.UpTo[0])
	for _, count := range totals.UpTo[1:] {
		require.EqualValues(t, 2, count)
	}
}

func TestMeanSince_LeavesOutEarlierEvents(t *testing.T) {
	var h timing.Histogram
	h.Add(time.Hour)
	earlier := h.Totals()
	require.Zero(t, h.Totals().MeanSince(earlier))
	h.Add(time.Second)
	h.Add(3 * time.Second)
	require.Equal(t, 2*time.Second, h.Totals().MeanSince(earlier))
}
