package zodb

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTID_IsZODBsTimeStamp(t *testing.T) {
	// persistent.TimeStamp(2026, 12, 21, 15, 15, 30.0).raw()
	const tid TID = 0x040dd933_80000000
	at := time.Date(2026, 12, 21, 15, 15, 30, 0, time.UTC)
	require.Equal(t, tid, TIDAt(at.In(time.FixedZone("", 3600))))
	require.Equal(t, at, tid.Time())
	require.Zero(t, TIDAt(time.Time{}))
	require.Equal(t, MaxTID, TIDAt(at.AddDate(9000, 0, 0)))
}
