package blobs

import (
	"context"
	"errors"
	"io"

	"github.com/jackc/pgx/v5/pgtype"
)

const chunkSize = 1 << 20

// transfer runs step with one of the few connections that chunks may take.
func (s *Store) transfer(ctx context.Context, step func() error) error {
	select {
	case s.transfers <- struct{}{}:
		defer func() { <-s.transfers }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return step()
}

func (s *Store) writeChunks(ctx context.Context, key string, body *io.SectionReader) error {
	return s.transfer(ctx, func() error {
		chunk, n := make([]byte, min(chunkSize, body.Size())), int32(-1)
		return s.db.Copy(ctx, "pgjsonb_blob_chunk", []string{"key", "n", "data"}, func() ([]any, error) {
			n++
			size, err := body.ReadAt(chunk, int64(n)*chunkSize)
			if errors.Is(err, io.EOF) {
				err = nil
			}
			if size == 0 || err != nil {
				return nil, err
			}
			return []any{key, n, chunk[:size]}, nil
		})
	})
}

const chunksSQL = `SELECT data FROM pgjsonb_blob_chunk WHERE key = $1 AND n >= $2 ORDER BY n`

func (s *Store) readChunks(ctx context.Context, key string, w io.Writer) error {
	next := int32(0)
	return s.transfer(ctx, func() error {
		return s.db.Retry(ctx, func() error {
			rows, _ := s.db.Query(ctx, chunksSQL, key, next) // the rows report the error
			defer rows.Close()
			for ; rows.Next(); next++ {
				var chunk pgtype.DriverBytes
				if err := rows.Scan(&chunk); err != nil {
					return err
				}
				if _, err := w.Write(chunk); err != nil {
					return err
				}
			}
			return rows.Err()
		})
	})
}
