// Package s3 moves bytes to and from one bucket. Every call ends in bounded time
// unless it is making progress, and it asks of a server only what all S3-speaking
// ones offer.
package s3

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/ratelimit"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/middleware"
)

// DefaultTimeout is how long an attempt may go without progress.
const DefaultTimeout = 20 * time.Second

const (
	attempts   = 4
	maxBackoff = 2 * time.Second
)

// ErrNotFound means that the bucket has no such key.
var ErrNotFound = errors.New("the bucket has no such object")

// Config names a bucket. What it leaves empty comes from the SDK's usual sources.
type Config struct {
	Bucket, Endpoint, Region string
	AccessKey, SecretKey     string
	Timeout                  time.Duration
}

// A Bucket is safe for concurrent use.
type Bucket struct {
	name   *string
	client *sdk.Client
}

// Open returns the bucket, once it has answered.
func Open(ctx context.Context, c Config) (*Bucket, error) {
	if (c.AccessKey == "") != (c.SecretKey == "") {
		return nil, errors.New("give both --s3-access-key and --s3-secret-key, or neither")
	}
	if c.Endpoint != "" && !validEndpoint(c.Endpoint) {
		return nil, errors.New("--s3-endpoint-url must look like https://host:port, with no credentials in it")
	}
	if c.Timeout <= 0 {
		c.Timeout = DefaultTimeout
	}
	options := []func(*config.LoadOptions) error{config.WithRegion(c.Region), config.WithDefaultRegion("us-east-1")}
	if c.AccessKey != "" {
		options = append(options, config.WithCredentialsProvider(credentials.NewStaticCredentialsProvider(c.AccessKey, c.SecretKey, "")))
	}
	loaded, err := config.LoadDefaultConfig(ctx, options...)
	if err != nil {
		return nil, fmt.Errorf("configure S3: %w", err)
	}
	b := &Bucket{name: &c.Bucket, client: sdk.NewFromConfig(loaded, c.configure)}
	// A listing, because a refused HEAD does not say why.
	if _, err := b.client.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: b.name, MaxKeys: aws.Int32(1)}); err != nil {
		return nil, fmt.Errorf("%w; %s", b.failure(ctx, "open", "", err), remedy(err))
	}
	return b, nil
}

func validEndpoint(endpoint string) bool {
	u, err := url.Parse(endpoint)
	return err == nil && u.Host != "" && u.User == nil && (u.Scheme == "http" || u.Scheme == "https")
}

func (c Config) configure(o *sdk.Options) {
	if c.Endpoint != "" {
		o.BaseEndpoint = &c.Endpoint
	}
	o.UsePathStyle = o.BaseEndpoint != nil
	if o.BaseEndpoint != nil { // Google's front end rewrites Accept-Encoding, so it must not be signed
		o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
			_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // an SDK without the step sends no such header
			return nil
		})
	}
	// Ceph-based servers reject the newer checksum headers. Content-MD5 guards uploads instead.
	o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
	o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	o.Retryer = retry.NewStandard(func(r *retry.StandardOptions) {
		r.MaxAttempts, r.MaxBackoff, r.RateLimiter = attempts, maxBackoff, ratelimit.None
	})
	client, ok := o.HTTPClient.(*awshttp.BuildableClient) // it may carry AWS_CA_BUNDLE
	if !ok {
		client = awshttp.NewBuildableClient()
	}
	o.HTTPClient = client.WithTransportOptions(func(t *http.Transport) {
		t.ForceAttemptHTTP2 = false // one stalled request must not hide behind others' progress
		t.DisableCompression = true
		t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: c.Timeout}).DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return &watchedConn{conn, c.Timeout}, nil
		}
	}).Freeze()
}

// A watchedConn fails once nothing has moved, either way, for its timeout.
type watchedConn struct {
	net.Conn
	timeout time.Duration
}

func (c *watchedConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // a failure shows in the read
	return c.Conn.Read(p)
}

func (c *watchedConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // a failure shows in the write
	return c.Conn.Write(p)
}

func code(err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return ""
}

func remedy(err error) string {
	switch code(err) {
	case "NoSuchBucket":
		return "create the bucket, or correct --s3-bucket"
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "AccessDenied", "Forbidden":
		return "check the credentials (--s3-access-key, --s3-secret-key) and their rights"
	case "PermanentRedirect", "AuthorizationHeaderMalformed":
		return "correct --s3-region"
	}
	return "check --s3-endpoint-url, --s3-region and the credentials"
}

// failure wraps an error of the SDK, or returns nil for nil. It keeps only the text of an unknown
// cause, so that pg.Unavailable never takes a network error of S3 for the loss of PostgreSQL.
func (b *Bucket) failure(ctx context.Context, action, key string, cause error) error {
	switch {
	case cause == nil:
		return nil
	case ctx.Err() != nil:
		cause = ctx.Err()
	case code(cause) == "NoSuchKey" || code(cause) == "NotFound":
		cause = ErrNotFound
	default:
		cause = errors.New(cause.Error())
	}
	return fmt.Errorf("%s s3://%s/%s: %w", action, *b.name, key, cause)
}

// Exists reports whether the bucket holds a key.
func (b *Bucket) Exists(ctx context.Context, key string) (bool, error) {
	_, err := b.client.HeadObject(ctx, &sdk.HeadObjectInput{Bucket: b.name, Key: &key})
	err = b.failure(ctx, "look for", key, err)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Delete removes a key, if it is there. It takes one key at a time because the
// request for several needs a checksum header that servers do not agree on.
func (b *Bucket) Delete(ctx context.Context, key string) error {
	_, err := b.client.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: b.name, Key: &key})
	err = b.failure(ctx, "delete", key, err)
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// List calls visit with each page of the keys under a prefix.
func (b *Bucket) List(ctx context.Context, prefix string, visit func(keys []string) error) error {
	for pages := sdk.NewListObjectsV2Paginator(b.client, &sdk.ListObjectsV2Input{Bucket: b.name, Prefix: &prefix}); pages.HasMorePages(); {
		page, err := pages.NextPage(ctx)
		if err != nil {
			return b.failure(ctx, "list", prefix, err)
		}
		keys := make([]string, len(page.Contents))
		for i, object := range page.Contents {
			keys[i] = aws.ToString(object.Key)
		}
		if err := visit(keys); err != nil {
			return err
		}
	}
	return nil
}
