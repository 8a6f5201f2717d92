package pack

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/invalidation"
)

// Blobs are deleted rather than truncated, so that their keys are queued. The oid
// counter stays: clients may still hold oids.
var clearSQL = []string{
	`DELETE FROM blob_state`,
	`TRUNCATE object_state, object_history, transaction_log, pgjsonb_thinned, pgjsonb_garbage, pgjsonb_lease, pgjsonb_import`,
	`UPDATE pgjsonb_pack SET gc_tid = 0, sweeping = false`,
	`UPDATE pgjsonb_database SET pack_tid = 0, epoch = epoch + 1`,
	`NOTIFY ` + invalidation.Channel + `, '0'`,
}

// Clear removes every object and transaction, in one step. All daemons then close
// their connections.
func (p *Packer) Clear(ctx context.Context) error {
	s, err := beginPack(ctx, p.db)
	if err != nil {
		return err
	}
	defer s.end(ctx)
	err = s.lockedBatch(ctx, func(batch *pgx.Batch) {
		for _, sql := range clearSQL {
			batch.Queue(sql)
		}
	})
	if err != nil {
		return fmt.Errorf("empty the database: %w", err)
	}
	return nil
}
