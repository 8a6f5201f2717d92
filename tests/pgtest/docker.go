package pgtest

import (
	"context"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// dockerEnv set to "off" chooses the embedded server without looking for Docker.
const dockerEnv = "PGJSONB_TEST_DOCKER"

// dockerAnswers asks the engine that DOCKER_HOST names, or else one whose
// socket exists in a usual place.
func dockerAnswers() bool {
	if os.Getenv(dockerEnv) == "off" {
		return false
	}
	if host := os.Getenv("DOCKER_HOST"); host != "" {
		network, address, _ := strings.Cut(host, "://")
		return ping(network, address)
	}
	for _, socket := range []string{
		"/var/run/docker.sock",
		filepath.Join(os.Getenv("XDG_RUNTIME_DIR"), "docker.sock"),
		filepath.Join(os.Getenv("HOME"), ".docker/run/docker.sock"),
	} {
		if info, err := os.Stat(socket); err == nil && info.Mode()&os.ModeSocket != 0 && ping("unix", socket) {
			return true
		}
	}
	return false
}

func ping(network, address string) bool {
	client := http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}}
	reply, err := client.Get("http://docker/_ping")
	if err != nil {
		return false
	}
	_ = reply.Body.Close()
	return reply.StatusCode == http.StatusOK
}
