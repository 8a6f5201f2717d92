package storage

import (
	"errors"
	"math/bits"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

// mentions is the set of oids that a transaction writes or refers to, in the form of
// pgjsonb_garbage: 64 to a word.
type mentions map[int64]uint64

func (m mentions) add(oids ...zodb.OID) {
	for _, oid := range oids {
		m[int64(oid)>>6] |= 1 << (oid & 63)
	}
}

func (m mentions) without(others mentions) mentions {
	rest := mentions{}
	for word, mask := range m {
		rest[word] = mask &^ others[word]
	}
	return rest
}

const removedText = "the object was out of reach, and pack has removed it. To bring it back, " +
	"store it as a new object or restore it, in one transaction with every removed object that it refers to"

func (m mentions) columns() (words, masks []int64) {
	for word, mask := range m {
		words, masks = append(words, word), append(masks, int64(mask))
	}
	return words, masks
}

// No object that pack kept refers to garbage, so any reference to it is a new one.
const garbageSQL = `
SELECT m.word, g.hits
FROM unnest($1::bigint[], $2::bigint[]) AS m (word, mask)
CROSS JOIN LATERAL (
    SELECT m.mask & (removed | CASE WHEN (SELECT sweeping FROM pgjsonb_pack) THEN pending ELSE 0 END) AS hits
    FROM pgjsonb_garbage WHERE word = m.word LIMIT 1
) AS g
WHERE g.hits <> 0 LIMIT 1`

// queueGuard asks, under the commit lock, for one of the oids that pack has condemned
// or removed. If there is one, it sets refusal.
func (m mentions) queueGuard(batch *pgx.Batch, refusal *error) {
	if len(m) == 0 {
		return
	}
	words, masks := m.columns()
	batch.Queue(garbageSQL, words, masks).QueryRow(func(row pgx.Row) error {
		var word, hits int64
		err := row.Scan(&word, &hits)
		if errors.Is(err, pgx.ErrNoRows) {
			return nil
		}
		if err == nil {
			oid := zodb.OID(word<<6) + zodb.OID(bits.TrailingZeros64(uint64(hits)))
			*refusal = &zodb.ConflictError{OID: oid, Reason: removedText}
		}
		return err
	})
}
