package blobs_test

import (
	"io"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestMain(m *testing.M) {
	if err := os.Setenv("AWS_EC2_METADATA_DISABLED", "true"); err != nil {
		panic(err)
	}
	pgtest.Main(m)
}

// A site is a database, a bucket on loopback, and one daemon's storage.
type site struct {
	*storagetest.Storage
	t       *testing.T
	db      *storagetest.Database
	backend *s3mem.Backend
	config  blobs.Config
}

func newSite(t *testing.T, threshold int64) *site {
	s := &site{t: t, db: storagetest.New(t, schema.Preserving), backend: s3mem.New()}
	require.NoError(t, s.backend.CreateBucket("bucket"))
	server := httptest.NewServer(gofakes3.New(s.backend).Server())
	t.Cleanup(server.Close)
	bucket, err := s3.Open(t.Context(), s3.Config{Bucket: "bucket", Endpoint: server.URL, AccessKey: "key", SecretKey: "secret"})
	require.NoError(t, err)
	s.config = blobs.Config{Bucket: bucket, Prefix: "site", Threshold: threshold}
	s.Storage = s.db.Open(func(c *storage.Config) { c.Blobs = s.db.Blobs(s.config) })
	return s
}

func (s *site) objects() (n int) {
	list, err := s.backend.ListBucket("bucket", &gofakes3.Prefix{HasPrefix: true, Prefix: "site/blobs/"}, gofakes3.ListBucketPage{})
	require.NoError(s.t, err)
	return len(list.Contents)
}

// outside counts the blobs whose bytes are kept outside their rows.
func (s *site) outside() int {
	return s.objects() + int(s.db.Int(`SELECT count(DISTINCT key) FROM pgjsonb_blob_chunk`))
}

func (s *site) cleanUpAnHourLater() {
	s.db.Do(`UPDATE pgjsonb_blob_content SET since = since - interval '1 hour'`)
	require.NoError(s.t, s.Blobs.Cleanup(s.t.Context()))
}

// read goes through a store whose cache is empty.
func (s *site) read(oid zodb.OID, tid zodb.TID) ([]byte, error) {
	blob, err := s.db.Blobs(s.config).Open(s.t.Context(), oid, tid)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	return io.ReadAll(blob)
}

func (s *site) requireBlob(want []byte, oid zodb.OID, tid zodb.TID) {
	s.t.Helper()
	got, err := s.read(oid, tid)
	require.NoError(s.t, err)
	require.True(s.t, string(want) == string(got), "blob %s: %d bytes, not the %d stored", oid, len(got), len(want))
}

func random(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 20)}).Read(data)
	return data
}
