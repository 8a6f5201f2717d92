package s3

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
)

// Get writes an object to w. The SDK retries a request but not its body, so a body
// that is cut short or stalls is taken up here, where it stopped.
func (b *Bucket) Get(ctx context.Context, key string, w io.Writer) error {
	to := &countingWriter{w: w}
	for failures := 1; ; failures++ {
		input := &sdk.GetObjectInput{Bucket: b.name, Key: &key}
		had := to.n
		if had > 0 {
			input.Range = aws.String(fmt.Sprintf("bytes=%d-", had))
		}
		object, err := b.client.GetObject(ctx, input)
		if err != nil {
			return b.failure(ctx, "download", key, err)
		}
		if had > 0 && object.ContentRange == nil {
			_, err = io.CopyN(io.Discard, object.Body, had) // the server ignored the range
		}
		if err == nil {
			_, err = io.Copy(to, object.Body)
		}
		err = errors.Join(err, object.Body.Close())
		if to.n-had >= minPartSize {
			failures = 0
		}
		if err == nil || to.err != nil || failures == attempts {
			return b.failure(ctx, "download", key, err)
		}
	}
}

type countingWriter struct {
	w   io.Writer
	n   int64
	err error
}

func (c *countingWriter) Write(p []byte) (n int, err error) {
	n, c.err = c.w.Write(p)
	c.n += int64(n)
	return n, c.err
}
