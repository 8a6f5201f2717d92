package transfer

import (
	"context"
	"fmt"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/zodb"
)

// A renumbering counts the source's transactions that have another tid in the database.
type renumbering struct {
	count    int64
	from, to zodb.TID // of the first
}

func (r *renumbering) add(t *filestorage.Transaction) {
	if !t.Renumbered() {
		return
	}
	if r.count == 0 {
		r.from, r.to = t.FileTID, t.TID
	}
	r.count++
}

func (r *renumbering) report(to *Summary) {
	if r.count > 0 {
		to.note("the file's tids do not always rise, so %d of its transactions are renumbered, as in a copy by ZODB: "+
			"the first is %s in the file and %s in the database", r.count, r.from, r.to)
	}
}

const loggedOtherwiseSQL = `
SELECT EXISTS (SELECT FROM transaction_log WHERE tid = $1 AND (oids, total_size) IS DISTINCT FROM ($2::bigint[], $3::bigint))`

// notReplacedSince looks closer at a renumbered transaction that seems to be imported.
// Its tid proves little, since any other transaction in its place would get the same.
func (t *tail) notReplacedSince(ctx context.Context, txn *filestorage.Transaction) error {
	if !txn.Renumbered() {
		return nil
	}
	zoids, size := make([]int64, len(txn.Records)), int64(0)
	for i, record := range txn.Records {
		zoids[i] = int64(record.OID)
		size += record.Size
	}
	var differs bool
	if err := t.conn.QueryRow(ctx, loggedOtherwiseSQL, int64(txn.TID), zoids, size).Scan(&differs); err != nil {
		return fmt.Errorf("look up transaction %s: %w", txn.TID, err)
	}
	if differs {
		return errChanged
	}
	return nil
}
