package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

var (
	errChanged = errors.New("the source is not the file that this database was imported from: it has been packed or replaced, " +
		"or the database holds something else. Import into an empty database, and do not pack until the switch")
	errForeign = errors.New("the database holds something else: import into an empty one")
)

// An Import copies a source into a database.
//
// What the source holds at the first run is loaded in bulk, in no order, while the
// database refuses all other use. What the source gains later is committed transaction
// by transaction, as a client would.
type Import struct {
	Source   *Source
	DB       *pg.DB
	Storage  storage.Config
	Follow   bool // go on until the context ends, and then catch up once more
	Progress Progress

	conn    *pgx.Conn // holds the import lock
	summary Summary
	at      position // of the first transaction that the database may lack
	seen    position // of the one before it, to notice a file that is overwritten in place

	renumbered renumbering // of the transactions before at
}

// A position is between two transactions of the source.
type position struct {
	offset int64
	after  zodb.TID
}

// Run returns what it did, even if it failed.
func (im *Import) Run(ctx context.Context) (Summary, error) {
	err := im.run(ctx)
	if damage, ok := errors.AsType[*filestorage.DamageError](err); ok {
		err = fmt.Errorf("%w; all before it is imported", damage)
	}
	if err != nil && ctx.Err() == nil && im.Source.Replaced() {
		err = errChanged // a pack also removes blobs, which is then the failure seen
	}
	return im.summary, err
}

func (im *Import) run(ctx context.Context) (err error) {
	if im.Follow && !im.Source.Plain() {
		return errors.New("--follow needs the Data.fs itself, not a backup of it")
	}
	im.conn, err = im.DB.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(im.conn)
	if err := im.lock(ctx); err != nil {
		return err
	}
	if err := im.bulk(ctx); err != nil {
		return err
	}
	err = im.tail(ctx)
	im.renumbered.report(&im.summary)
	return err
}

// Wait a little for the lock: PostgreSQL takes a moment to end the session of a killed import.
const lockSQL = `SET lock_timeout = '5s';` + pg.ImportLockSQL + `; SET lock_timeout = 0; SET work_mem = '64MB'`

func (im *Import) lock(ctx context.Context) error {
	pg.WatchClient(ctx, im.conn)
	_, err := im.conn.Exec(ctx, lockSQL)
	if pg.Code(err) == pg.LockNotAvailable {
		return errors.New("another import or restore into this database is running")
	}
	return err
}
