package s3

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOpen_SignsNoHeaderThatAFrontEndRewrites(t *testing.T) {
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	signed := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		signed <- strings.ToLower(r.Header.Get("Authorization"))
		_, _ = fmt.Fprint(w, "<ListBucketResult/>")
	}))
	defer server.Close()
	_, err := Open(t.Context(), Config{Bucket: "blobs", Endpoint: server.URL, AccessKey: "key", SecretKey: "secret", Timeout: time.Minute})
	require.NoError(t, err)
	authorization := <-signed
	require.Contains(t, authorization, "signedheaders=")
	require.NotContains(t, authorization, "accept-encoding")
}
