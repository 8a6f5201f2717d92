package web

import (
	"context"
	"encoding/base64"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
)

type unreadyDaemon struct{}

func (unreadyDaemon) Summary() status.Daemon      { return status.Daemon{} }
func (unreadyDaemon) Ready(context.Context) error { return errors.New("a private cause") }

// get asks a site whose token is "secret", with no network.
func get(t *testing.T, host, path, authorization string) *httptest.ResponseRecorder {
	site := &Site{Daemon: unreadyDaemon{}, Access: Access{Token: "secret", Hosts: []string{"zeo.example"}}, Log: slog.New(slog.DiscardHandler)}
	request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil)
	request.Host = host
	request.Header.Set("Authorization", authorization)
	reply := httptest.NewRecorder()
	site.routes().ServeHTTP(reply, request)
	return reply
}

func TestRoutes_NeedTheToken(t *testing.T) {
	for _, path := range []string{"/", "/metrics", "/api/daemon", "/api/database", "/api/classes", "/api/object"} {
		for _, wrong := range []string{"", "Bearer ", "Bearer secre", "secret"} {
			require.Equal(t, http.StatusUnauthorized, get(t, "localhost", path, wrong).Code, "%s with %q", path, wrong)
		}
	}
	for _, right := range []string{"Bearer secret", "Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:secret"))} {
		require.Equal(t, http.StatusOK, get(t, "localhost", "/metrics", right).Code)
	}
}

func TestRoutes_NeedAKnownHostName(t *testing.T) {
	for _, host := range []string{"localhost:8080", "127.0.0.1", "[::1]:8080", "ZEO.example."} {
		require.Equal(t, http.StatusOK, get(t, host, "/", "Bearer secret").Code, host)
	}
	for _, host := range []string{"", "other.example", "localhost.other.example"} {
		require.Equal(t, http.StatusMisdirectedRequest, get(t, host, "/", "Bearer secret").Code, host)
	}
}

func TestProbes_AreOpenAndTellNoCause(t *testing.T) {
	require.Equal(t, http.StatusOK, get(t, "other.example", "/healthz", "").Code)
	reply := get(t, "other.example", "/readyz", "")
	require.Equal(t, http.StatusServiceUnavailable, reply.Code)
	require.NotContains(t, reply.Body.String(), "private")
}
