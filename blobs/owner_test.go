package blobs_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func siteWithAnUnusedObject(t *testing.T) *site {
	s := newSite(t, 0)
	s.PutBlob(1, 0, random(10))
	s.db.Do(`DELETE FROM blob_state`)
	return s
}

func TestCleanup_KeepsAnUnusedObjectForBackups(t *testing.T) {
	t.Parallel()
	s := siteWithAnUnusedObject(t)
	s.Blobs.DeleteAfter = 90 * time.Minute
	s.cleanUpAnHourLater()
	require.Equal(t, 1, s.objects())
	s.cleanUpAnHourLater()
	require.Zero(t, s.objects())
}

func TestCleanup_StopsForBothTwinsUntilOneClaims(t *testing.T) {
	t.Parallel()
	s := siteWithAnUnusedObject(t)
	// A copy of the disk differs only in its tokens, so one database can play both.
	s.db.Do(`UPDATE pgjsonb_blob_owner SET token = token || '!', next_token = next_token || '!'`)
	s.cleanUpAnHourLater()
	s.db.Do(`UPDATE pgjsonb_blob_owner SET token = rtrim(token, '!'), next_token = rtrim(next_token, '!')`)
	s.cleanUpAnHourLater()
	require.Equal(t, 1, s.objects())

	require.NoError(t, s.Blobs.Claim(t.Context()))
	s.cleanUpAnHourLater()
	require.Zero(t, s.objects())
}

func TestCleanup_LeavesKeysOfAnotherPrefix(t *testing.T) {
	t.Parallel()
	s := siteWithAnUnusedObject(t)
	for _, s.config.Prefix = range []string{"", "s.te", "site/blobs"} {
		require.NoError(t, s.db.Blobs(s.config).Cleanup(t.Context()))
	}
	require.Zero(t, s.db.Int(`SELECT count(*) FROM pgjsonb_blob_content WHERE state = 'doomed'`))
	require.EqualValues(t, 1, s.db.Int(`SELECT count(*) FROM pgjsonb_blob_content`))
}

func TestOpen_RefusesSettingsThatDoNotFitTheDatabase(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	s.PutBlob(1, 0, random(10))
	s.config.Log = s.db.Log()

	_, err := blobs.Open(t.Context(), storagetest.New(t, schema.Free).DB, s.config)
	require.ErrorContains(t, err, "belongs to another database")
	_, err = blobs.Open(t.Context(), s.db.DB, blobs.Config{})
	require.ErrorContains(t, err, "has blobs in S3")
	s.config.Bucket, s.config.Prefix = newSite(t, 0).config.Bucket, "elsewhere"
	_, err = blobs.Open(t.Context(), s.db.DB, s.config)
	require.ErrorContains(t, err, "does not hold this database's blobs")
}
