package main

import (
	"context"
	"errors"
	"path"
	"path/filepath"
	"time"

	"github.com/spf13/pflag"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/blobs/s3"
)

// blobFlags say where blobs are kept.
type blobFlags struct {
	s3                   s3.Config
	prefix, cacheDir     string
	threshold            threshold
	cacheSize            size
	deleteAfter, timeout duration

	// Shared by all storages, and opened for the first.
	cache  *blobs.Cache
	bucket *s3.Bucket
}

func (f *blobFlags) register(flags *pflag.FlagSet) {
	f.threshold, f.cacheSize = threshold{blobs.DefaultThreshold}, blobs.DefaultCacheSize
	f.deleteAfter, f.timeout = duration(blobs.DefaultDeleteAfter), duration(s3.DefaultTimeout)
	flags.StringVar(&f.s3.Bucket, "s3-bucket", "", "keep large blobs in this bucket (default: all in PostgreSQL)")
	flags.Var(&f.threshold, "blob-threshold", "blobs of this size and above go to the bucket; 0 for all, never for none")
	flags.StringVar(&f.prefix, "s3-prefix", "", "this database's own folder in the bucket")
	flags.StringVar(&f.s3.Endpoint, "s3-endpoint-url", "", "an S3 server other than Amazon's")
	flags.StringVar(&f.s3.Region, "s3-region", "", "the bucket's region (default: AWS_REGION, or us-east-1)")
	flags.StringVar(&f.s3.AccessKey, "s3-access-key", "", "S3 access key (default: the AWS credential chain)")
	flags.StringVar(&f.s3.SecretKey, "s3-secret-key", "", "S3 secret key; safer in PGJSONB_S3_SECRET_KEY")
	flags.Var(&f.deleteAfter, "s3-delete-after", "how long an unused object stays, for database backups to find")
	flags.Var(&f.timeout, "s3-timeout", "give up an attempt that makes no progress for this long")
	flags.StringVar(&f.cacheDir, "blob-cache-dir", "", "folder for fetched blobs (default: blob-cache in --data-dir)")
	flags.Var(&f.cacheSize, "blob-cache-size", "the most that the blob cache keeps")
}

// open returns the blobs of one storage. Storages other than the default one get a
// folder of their name under the prefix.
func (f *blobFlags) open(ctx context.Context, db *database, storage string, readOnly bool) (*blobs.Store, error) {
	spoolDir, err := db.flags.folder("spool")
	if err != nil {
		return nil, err
	}
	if f.cache == nil {
		if err := f.openShared(ctx, db.flags.dataDir); err != nil {
			return nil, err
		}
	}
	prefix := f.prefix
	if storage != defaultStorage {
		prefix = path.Join(prefix, storage)
	}
	return blobs.Open(ctx, db.DB, blobs.Config{
		SpoolDir: spoolDir, Cache: f.cache, Log: db.log, ReadOnly: readOnly,
		Bucket: f.bucket, Prefix: prefix, Threshold: int64(f.threshold.size), DeleteAfter: time.Duration(f.deleteAfter),
	})
}

func (f *blobFlags) openShared(ctx context.Context, dataDir string) (err error) {
	if f.s3.Bucket != "" {
		f.s3.Timeout = time.Duration(f.timeout)
		f.bucket, err = s3.Open(ctx, f.s3)
		if err != nil {
			return err
		}
	} else if f.s3 != (s3.Config{}) || f.prefix != "" {
		return errors.New("S3 settings are given, but no bucket: add --s3-bucket")
	}
	if f.cacheDir == "" {
		f.cacheDir = filepath.Join(dataDir, "blob-cache")
	}
	f.cache, err = blobs.OpenCache(f.cacheDir, int64(f.cacheSize))
	return err
}
