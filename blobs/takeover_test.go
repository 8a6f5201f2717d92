package blobs_test

import (
	"bytes"
	"encoding/json"
	"io"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// These tests play another server by changing what the marker says of the owner.
// tests/blobs/test_blob_clones.py uses real clones and standbys.

const markerKey, disputeKey = "site/pgjsonb-owner.json", "site/pgjsonb-dispute.json"

type fields = map[string]any

// changeMarker sets fields of the marker, and writes the result under a key.
func (s *site) changeMarker(key string, changes fields) {
	var text bytes.Buffer
	require.NoError(s.t, s.config.Bucket.Get(s.t.Context(), markerKey, &text))
	var marker fields
	require.NoError(s.t, json.Unmarshal(text.Bytes(), &marker))
	for name, value := range changes {
		marker[name] = value
	}
	changed, err := json.Marshal(marker)
	require.NoError(s.t, err)
	require.NoError(s.t, s.config.Bucket.Put(s.t.Context(), key, io.NewSectionReader(bytes.NewReader(changed), 0, int64(len(changed)))))
}

func (s *site) cleanUpAfterTheHold() {
	s.changeMarker(markerKey, fields{"hold_until": time.Now().Add(-time.Hour)})
	s.cleanUpAnHourLater()
}

func TestCleanup_OnAServerReachedByANewRouteWaitsForAClaim(t *testing.T) {
	t.Parallel()
	s := siteWithAnUnusedObject(t)
	s.changeMarker(markerKey, fields{"server": "production", "routes": []string{"production's"}})
	s.cleanUpAnHourLater()
	s.cleanUpAfterTheHold()
	require.Equal(t, 1, s.objects())

	require.NoError(t, s.Blobs.Claim(t.Context()))
	s.cleanUpAnHourLater()
	require.Zero(t, s.objects())
}

func TestCleanup_TakesOverOnlyAfterAHold(t *testing.T) {
	t.Parallel()
	for name, former := range map[string]fields{
		"from another server":     {"server": "former", "interval": time.Minute},
		"from an earlier release": {"server": nil, "routes": nil, "interval": nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := siteWithAnUnusedObject(t)
			s.changeMarker(markerKey, former)
			s.cleanUpAnHourLater()
			require.NoError(t, s.db.Blobs(s.config).Cleanup(t.Context()), "a daemon that starts later")
			require.Equal(t, 1, s.objects())

			s.cleanUpAfterTheHold()
			require.Zero(t, s.objects())
		})
	}
}

func TestCleanup_ATakeoverHeedsOnlyTheDisputeOfAnotherServer(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		dispute fields
		left    int
	}{
		"the former server objects":          {fields{"server": "former"}, 1},
		"a new daemon of ours came too soon": {fields{}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := siteWithAnUnusedObject(t)
			s.changeMarker(disputeKey, c.dispute)
			s.changeMarker(markerKey, fields{"server": "former"})
			s.cleanUpAnHourLater()
			s.cleanUpAfterTheHold()
			require.Equal(t, c.left, s.objects())
		})
	}
}
