package storage

import (
	"context"
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// ErrNoRoom says that commits will fail once the present history partition has ended.
var ErrNoRoom = errors.New("the database has no room for its next history partition")

const mayMakePartitionsSQL = `
SELECT pg_has_role(relowner, 'USAGE') AND has_schema_privilege(relnamespace, 'CREATE')
       AND coalesce(has_function_privilege(to_regprocedure('pgjsonb_cover(bigint)'), 'EXECUTE'), false)
       AND coalesce(has_function_privilege(to_regprocedure('pgjsonb_guard(regclass, regclass)'), 'EXECUTE'), false)
FROM pg_class WHERE oid = 'object_history'::regclass`

// The last partition may end with the last tid. No other is needed then.
const (
	rehearsalWaitSQL = `SET LOCAL lock_timeout = '100ms'`
	rehearseSQL      = `
SELECT pgjsonb_cover(next) FROM (SELECT coalesce(max(until_tid), 0) FROM pgjsonb_partition WHERE attached) AS last (next)
WHERE next < 9223372036854775807`
)

// Room returns ErrNoRoom, with the cause, if the next history partition cannot be made.
// It changes nothing: rights are read now, and other causes are those of the last try.
func (s *Storage) Room(ctx context.Context) error {
	if s.ReadOnly {
		return nil
	}
	var allowed bool
	if err := s.queryRow(ctx, mayMakePartitionsSQL, nil, &allowed); err != nil {
		return err
	}
	if !allowed {
		return s.noRoom(ctx, errors.New("the role may not make one"))
	}
	if failure := s.partitions.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// noRoom prefers a flaw of the database to the error that it led to, since a flaw has a remedy.
func (s *Storage) noRoom(ctx context.Context, cause error) error {
	notWhole, flawed := errors.AsType[*schema.NotWholeError](schema.Examine(ctx, s.db, schema.Writing))
	switch {
	case flawed && notWhole.NeedsScript():
		return fmt.Errorf("%w: %w: run `pgjsonb-storaged check` with the daemon's DSN, which prints the statements that mend it", ErrNoRoom, cause)
	case flawed:
		return fmt.Errorf("%w: %w", ErrNoRoom, notWhole)
	}
	return fmt.Errorf("%w: %w", ErrNoRoom, cause)
}

// rehearsePartition makes the next partition and takes it back. So a refusal, such as
// that of an event trigger or a full disk, is known long before a commit meets it.
func (s *Storage) rehearsePartition(ctx context.Context) error {
	tx, err := s.db.Begin(ctx)
	if err != nil {
		return err
	}
	_, err = tx.Exec(ctx, rehearsalWaitSQL+";"+rehearseSQL)
	if pg.Code(err) == pg.LockNotAvailable {
		err = nil // another session is at work on the partitions
	}
	return errors.Join(err, tx.Rollback(ctx))
}
