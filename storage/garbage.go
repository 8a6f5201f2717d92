package storage

import (
	_ "embed"
	"errors"
	"math/bits"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// garbageSQL is the one test for objects that pack has condemned or removed. It runs alone, and
// as a part of write.sql. No object that pack kept refers to one, so any such reference is new.
//
//go:embed garbage.sql
var garbageSQL string

var garbageStatement = pg.Named(garbageSQL)

const removedText = "the object was out of reach, and pack has removed it. To bring it back, " +
	"store it as a new object or restore it, in one transaction with every removed object that it refers to"

// An oidSet holds oids as the table pgjsonb_garbage does: an oid is bit (oid & 63) of word (oid >> 6).
type oidSet map[int64]uint64

func (s oidSet) add(oids ...zodb.OID) {
	for _, oid := range oids {
		s[int64(oid)>>6] |= 1 << (oid & 63)
	}
}

func (s oidSet) without(others oidSet) oidSet {
	rest := oidSet{}
	for word, mask := range s {
		rest[word] = mask &^ others[word]
	}
	return rest
}

// args returns the set as the parameters of garbage.sql.
func (s oidSet) args() pgx.NamedArgs {
	var words, masks []int64
	for word, mask := range s {
		words, masks = append(words, word), append(masks, int64(mask))
	}
	return pgx.NamedArgs{"oid_words": words, "oid_masks": masks}
}

// queueGarbageCheck sets refusal if pack has condemned or removed one of the oids.
// The answer lasts as long as the commit lock is held.
func (s oidSet) queueGarbageCheck(batch *pgx.Batch, refusal *error) {
	if len(s) == 0 {
		return
	}
	garbageStatement.Queue(batch, s.args()).QueryRow(func(row pgx.Row) error {
		var word, found int64
		err := row.Scan(&word, &found)
		if errors.Is(err, pgx.ErrNoRows) {
			return nil
		}
		if err != nil {
			return err
		}
		oid := zodb.OID(word<<6) + zodb.OID(bits.TrailingZeros64(uint64(found)))
		*refusal = &zodb.ConflictError{OID: oid, Reason: removedText}
		return nil
	})
}
