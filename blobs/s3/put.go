package s3

import (
	"context"
	"crypto/md5"
	"encoding/base64"
	"io"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"golang.org/x/sync/errgroup"
)

// S3 takes up to 10,000 parts, each but the last of 5 MiB to 5 GiB.
const (
	minPartSize   = 32 << 20
	maxParts      = 10_000
	parallelParts = 4
)

// Put uploads an object. An upload that fails may leave parts behind: see AbortUploads.
func (b *Bucket) Put(ctx context.Context, key string, body *io.SectionReader) error {
	if body.Size() > minPartSize {
		return b.failure(ctx, "upload", key, b.putParts(ctx, key, body))
	}
	sum, err := contentMD5(body)
	if err == nil {
		_, err = b.client.PutObject(ctx, &sdk.PutObjectInput{
			Bucket: b.name, Key: &key, Body: body, ContentLength: aws.Int64(body.Size()), ContentMD5: sum,
		})
	}
	return b.failure(ctx, "upload", key, err)
}

func partSize(size int64) int64 { return max(minPartSize, (size+maxParts-1)/maxParts) }

func (b *Bucket) putParts(ctx context.Context, key string, body *io.SectionReader) error {
	upload, err := b.client.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: b.name, Key: &key})
	if err != nil {
		return err
	}
	size := partSize(body.Size())
	parts := make([]types.CompletedPart, (body.Size()+size-1)/size)
	group, partsCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelParts)
	for i := 0; i < len(parts) && partsCtx.Err() == nil; i++ {
		group.Go(func() error {
			offset, number := int64(i)*size, aws.Int32(int32(i+1))
			part := io.NewSectionReader(body, offset, min(size, body.Size()-offset))
			sum, err := contentMD5(part)
			if err != nil {
				return err
			}
			done, err := b.client.UploadPart(partsCtx, &sdk.UploadPartInput{
				Bucket: b.name, Key: &key, UploadId: upload.UploadId, PartNumber: number,
				Body: part, ContentLength: aws.Int64(part.Size()), ContentMD5: sum,
			})
			if err == nil {
				parts[i] = types.CompletedPart{ETag: done.ETag, PartNumber: number}
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	_, err = b.client.CompleteMultipartUpload(ctx, &sdk.CompleteMultipartUploadInput{
		Bucket: b.name, Key: &key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts},
	})
	return err
}

func contentMD5(body *io.SectionReader) (*string, error) {
	sum := md5.New()
	_, err := io.Copy(sum, io.NewSectionReader(body, 0, body.Size()))
	return aws.String(base64.StdEncoding.EncodeToString(sum.Sum(nil))), err
}

// AbortUploads removes the parts of a key's unfinished uploads, which are billed
// though no listing of objects shows them.
func (b *Bucket) AbortUploads(ctx context.Context, key string) error {
	pages := sdk.NewListMultipartUploadsPaginator(b.client, &sdk.ListMultipartUploadsInput{Bucket: b.name, Prefix: &key})
	for pages.HasMorePages() {
		page, err := pages.NextPage(ctx)
		if code(err) == "NoSuchUpload" { // some servers' word for an empty list
			return nil
		}
		if err != nil {
			return b.failure(ctx, "list the uploads of", key, err)
		}
		for _, upload := range page.Uploads {
			if aws.ToString(upload.Key) != key {
				continue
			}
			_, err := b.client.AbortMultipartUpload(ctx, &sdk.AbortMultipartUploadInput{Bucket: b.name, Key: &key, UploadId: upload.UploadId})
			if err != nil && code(err) != "NoSuchUpload" {
				return b.failure(ctx, "abort an upload of", key, err)
			}
		}
	}
	return nil
}
