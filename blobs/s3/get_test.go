package s3_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs/s3"
)

func TestGet_ResumesABodyThatWasCutShort(t *testing.T) {
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	const content = "the first half, and the second"
	for _, honoursRange := range []bool{true, false} {
		t.Run(fmt.Sprint("the server honours ranges: ", honoursRange), func(t *testing.T) {
			var downloads atomic.Int64
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.URL.Path != "/bucket/key":
					_, _ = io.WriteString(w, "<ListBucketResult/>")
				case downloads.Add(1) == 1:
					w.Header().Set("Content-Length", strconv.Itoa(len(content)))
					_, _ = io.WriteString(w, content[:10])
				case honoursRange:
					http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
				default:
					_, _ = io.WriteString(w, content)
				}
			}))
			defer server.Close()
			bucket, err := s3.Open(t.Context(), s3.Config{Bucket: "bucket", Endpoint: server.URL, AccessKey: "key", SecretKey: "secret"})
			require.NoError(t, err)

			var got strings.Builder
			require.NoError(t, bucket.Get(t.Context(), "key", &got))
			require.Equal(t, content, got.String())
			require.EqualValues(t, 2, downloads.Load())
		})
	}
}
