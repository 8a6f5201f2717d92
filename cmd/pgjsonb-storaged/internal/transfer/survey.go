package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/zodb"
)

// A survey is the result of a first pass over the source, which reads headers only.
type survey struct {
	position   // after the last whole transaction
	lastBegins position
	stopped    error  // why the pass ended before the end of the file, or nil
	digest     []byte // differs after a pack, and for another file
	partitions []zodb.TID
	renumbered renumbering
}

// History gets a partition for about every year: few enough to search, and to drop.
const partitionShift = 51

const (
	createListSQL = `CREATE TEMP TABLE surveyed (zoid bigint, tid bigint, n integer)`
	listBatch     = 1 << 15
)

// survey reads the source up to the offset end, or through a tid if that comes first. With list,
// it also lists the records in PostgreSQL, which can sort any number of them.
func (im *Import) survey(ctx context.Context, end int64, through zodb.TID, list bool) (found survey, err error) {
	if _, err := im.conn.Exec(ctx, createListSQL); err != nil {
		return found, fmt.Errorf("list the source's records: %w", err)
	}
	var rows [][]any
	flush := func() error {
		_, err := im.conn.CopyFrom(ctx, pgx.Identifier{"surveyed"}, []string{"zoid", "tid", "n"}, pgx.CopyFromRows(rows))
		rows = rows[:0]
		return err
	}
	sum := sha256.New()
	found.offset, found.lastBegins.offset = filestorage.Start, filestorage.Start
	for t, err := range im.Source.Reader(end).Transactions(filestorage.Start, 0) {
		if _, damaged := errors.AsType[*filestorage.DamageError](err); damaged || errors.Is(err, filestorage.ErrCutOff) {
			found.stopped = err
			break
		}
		err = errors.Join(err, ctx.Err())
		if err != nil {
			return found, err
		}
		if t.TID > through {
			break
		}
		found.add(t, sum)
		for n := 0; list && n < len(t.Records); n++ {
			rows = append(rows, []any{int64(t.Records[n].OID), int64(t.TID), int32(n)})
			if len(rows) == listBatch {
				if err := flush(); err != nil {
					return found, fmt.Errorf("list the source's records: %w", err)
				}
			}
		}
		im.Progress("reading", t.End, end)
	}
	found.digest = sum.Sum(nil)
	return found, flush()
}

func (s *survey) add(t *filestorage.Transaction, digest io.Writer) {
	_, _ = fmt.Fprintln(digest, t.End, uint64(t.FileTID), t.Status) // a hash takes all
	s.renumbered.add(t)
	if n := len(s.partitions); n > 0 && s.partitions[n-1]>>partitionShift == t.TID>>partitionShift {
		s.partitions = s.partitions[:n-1]
	}
	s.lastBegins = position{t.Offset, s.after}
	s.position, s.partitions = position{t.End, t.TID}, append(s.partitions, t.TID)
}
