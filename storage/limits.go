package storage

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// The limits on a transaction. docs/operating.md lists them for users.
const (
	// DefaultMaxTransactionSize bounds the spool, blobs included.
	DefaultMaxTransactionSize = 256 << 30
	// Each object that is written, read or undone takes memory until the commit.
	maxTransactionItems = 10_000_000
)

// checkLimits is called as the transaction grows.
func (t *Transaction) checkLimits() error {
	if limit := t.storage.MaxTransactionSize; t.spool.Size()+t.blobs.Size() > limit {
		return fmt.Errorf("the transaction is larger than %s: commit in smaller steps, or raise --max-transaction-size", humanize.IBytes(uint64(limit)))
	}
	if len(t.changes.list)+len(t.reads)+len(t.undos) > maxTransactionItems {
		return fmt.Errorf("the transaction names more than %s objects: commit in smaller steps", humanize.Comma(maxTransactionItems))
	}
	return nil
}
