package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A Restore fills an empty database with one moment of a backup, by an import's bulk load.
// From its first write to its last, the database refuses all other use.
type Restore struct {
	Source *Source
	// Name stands for the source's content. With the same Name and moment, a run goes on where
	// an interrupted one stopped. With others, it starts over.
	Name      string
	Through   zodb.TID // later transactions are left out
	WholeFrom zodb.TID // the source may lack revisions that were superseded by then

	CollectGarbage bool
	LastOID        zodb.OID // no oid up to this one will be issued

	DB       *pg.DB
	Storage  storage.Config // its Mode becomes the database's
	Progress Progress
}

// restoreMark begins the digest in pgjsonb_import while a restore is unfinished.
const restoreMark = "restore "

func (s importState) restoring() bool {
	return s.loading && bytes.HasPrefix(s.digest, []byte(restoreMark))
}

var (
	errHoldsRestore = errors.New("a restore into the database is unfinished: run `restore` again to go on, or import into a new database")
	errHoldsSite    = errors.New("the database holds a site, and a restore never replaces one: " +
		"give a new database with --dsn, or a new --data-dir")
	errHoldsRoot = errors.New("the database holds an empty root object, which a client makes when it first connects. " +
		"That client may still be running, so a restore does not replace it: give a new database with --dsn, or a new --data-dir")
	errHoldsImport = errors.New("an import into the database is unfinished: run `import` again to go on, or restore into a new database")
)

const onlyEmptyRootSQL = `
SELECT (SELECT count(*) FROM (SELECT FROM transaction_log LIMIT 2) AS head) = 1
   AND (SELECT count(*) FROM (SELECT FROM object_state LIMIT 2) AS head) = 1
   AND EXISTS (SELECT FROM object_state WHERE zoid = 0 AND state = '{"data": {}}')`

// CheckRestorable fails unless a database is empty, or holds an unfinished restore. It only reads.
func CheckRestorable(ctx context.Context, q pg.Querier) error {
	state, err := readImportState(ctx, q)
	switch {
	case err != nil:
		return err
	case state.restoring():
		return nil
	case state.loading:
		return errHoldsImport
	case state.empty:
		return nil
	}
	var onlyRoot bool
	if err := q.QueryRow(ctx, onlyEmptyRootSQL).Scan(&onlyRoot); err != nil {
		return fmt.Errorf("look at what the database holds: %w", err)
	}
	if onlyRoot {
		return errHoldsRoot
	}
	return errHoldsSite
}

// Run returns what this run has loaded.
func (r *Restore) Run(ctx context.Context) (_ Summary, err error) {
	im := &Import{Source: r.Source, DB: r.DB, Storage: r.Storage, Progress: r.Progress}
	im.conn, err = r.DB.Connect(ctx)
	if err != nil {
		return Summary{}, err
	}
	defer pg.Close(im.conn)
	if err := im.lock(ctx); err != nil {
		return Summary{}, err
	}
	size, err := r.Source.Size()
	if err != nil {
		return Summary{}, err
	}
	indexes, err := r.begin(ctx, im, size) // before the survey, which takes long enough for a client to come
	if err != nil {
		return Summary{}, err
	}
	// Early, so that a daemon which serves the database has stopped pruning before there is anything to prune.
	if _, err := im.conn.Exec(ctx, setModeSQL, string(r.Storage.Mode)); err != nil {
		return Summary{}, fmt.Errorf("set the history mode: %w", err)
	}
	found, err := im.survey(ctx, size, r.Through, true)
	if err := errors.Join(err, found.stopped); err != nil {
		return Summary{}, fmt.Errorf("read the backup: %w", err)
	}
	im.summary.Last = found.after
	err = im.fill(ctx, found, indexes, r.WholeFrom, r.queueSettings)
	return im.summary, err
}

const (
	// Blobs are deleted rather than truncated, so that their keys are queued for cleanup.
	startOverSQL  = `TRUNCATE object_state, object_history, transaction_log; DELETE FROM blob_state`
	noteSourceSQL = `UPDATE pgjsonb_import SET source_end = $1, digest = $2`
)

// begin closes the database to clients, and returns the indexes that are to be built at the end.
func (r *Restore) begin(ctx context.Context, im *Import, size int64) (indexes []string, err error) {
	if err := CheckRestorable(ctx, im.conn); err != nil {
		return nil, err
	}
	if err := refuseAdditions(ctx, im.conn); err != nil {
		return nil, err
	}
	digest := fmt.Appendf(nil, "%s%s %s from %s through %s", restoreMark, r.Name, r.Storage.Mode, r.WholeFrom, r.Through)
	state, err := readImportState(ctx, im.conn)
	switch {
	case err != nil:
		return nil, err
	case !state.loading:
		state, err = im.begin(ctx, size, digest)
		if errors.Is(err, errForeign) { // a client has just committed
			err = errHoldsSite
		}
	case !bytes.Equal(state.digest, digest):
		r.Storage.Log.Info("starting over, since the unfinished restore was of another backup or moment")
		err = pgx.BeginFunc(ctx, im.conn, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, startOverSQL); err != nil {
				return fmt.Errorf("remove the unfinished restore: %w", err)
			}
			_, err := tx.Exec(ctx, noteSourceSQL, size, digest)
			return err
		})
	}
	return state.indexes, err
}

const (
	setModeSQL      = `UPDATE pgjsonb_database SET history_mode = $1`
	forgetImportSQL = `DELETE FROM pgjsonb_import`
	setGCSQL        = `UPDATE pgjsonb_pack SET collect_garbage = $1`
	reserveOIDSQL   = `UPDATE pgjsonb_oid SET last_oid = greatest(last_oid, $1)`
)

// queueSettings sets what a FileStorage cannot hold. It also removes the import's row, since no file is there to catch up with.
func (r *Restore) queueSettings(batch *pgx.Batch) {
	batch.Queue(setGCSQL, r.CollectGarbage)
	batch.Queue(reserveOIDSQL, int64(r.LastOID))
	batch.Queue(forgetImportSQL)
}
