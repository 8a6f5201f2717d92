package embedded

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"reflect"
	"strings"
	"time"

	embeddedpostgres "github.com/fergusstrange/embedded-postgres"
)

const maxJarBytes = 256 << 20 // four times the largest build

// A download ends when the repository is silent for stallTimeout, and after fetchTimeout at the latest.
var (
	stallTimeout = 30 * time.Second
	fetchTimeout = 15 * time.Minute
)

// repository is the mirror, or else the default of the library embedded-postgres, which
// follows where the builds are published. The library has no getter for it.
func repository() string {
	if mirror := os.Getenv(mirrorEnv); mirror != "" {
		return strings.TrimRight(mirror, "/")
	}
	return reflect.ValueOf(embeddedpostgres.DefaultConfig()).FieldByName("binaryRepositoryURL").String()
}

// fetch returns a build's jar, and only if it has the pinned checksum.
func fetch(ctx context.Context, b build) ([]byte, error) {
	ctx, stop := context.WithTimeoutCause(ctx, fetchTimeout, fmt.Errorf("the download did not end within %s", fetchTimeout))
	defer stop()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := fmt.Errorf("the repository sent nothing for %s", stallTimeout)
	stall := time.AfterFunc(stallTimeout, func() { cancel(silence) })
	defer stall.Stop()

	jar, err := get(ctx, repository()+b.path(), stall)
	if err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		return nil, err
	}
	sum := fmt.Sprintf("%x", sha256.Sum256(jar))
	if sum != b.sha256 {
		return nil, fmt.Errorf("the repository sent a file with the SHA-256 %s, not %s", sum, b.sha256)
	}
	return jar, nil
}

// get keeps the address out of its errors, since a mirror's may hold a password.
func get(ctx context.Context, address string, stall *time.Timer) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, fmt.Errorf("%s is not a URL", mirrorEnv)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, withoutURL(err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the repository answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
	}
	return io.ReadAll(io.LimitReader(watchedReader{response.Body, stall}, maxJarBytes))
}

func withoutURL(err error) error {
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	return err
}

// A watchedReader starts the stall timer anew whenever bytes arrive.
type watchedReader struct {
	body  io.Reader
	stall *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	if n > 0 {
		r.stall.Reset(stallTimeout)
	}
	return n, err
}
