package storage

import (
	"fmt"
	"math/rand/v2"

	"pgjsonb-storaged/internal/zodb"
)

// While the clock is behind the last tid, tids rise by a random step of up to this
// (229 µs: less than a commit takes, so the clock catches up). With a fixed step, a
// restored database would repeat the tids it lost, and caches would keep what they
// hold under them.
const maxTIDStep = 1 << 14

// tidAfter follows the clock, but rises whatever the clock does.
func (t *Transaction) tidAfter(last zodb.TID) zodb.TID {
	if t.metadata.TID != 0 {
		return t.metadata.TID
	}
	if now := zodb.TIDAt(t.storage.Now()); now > last {
		return now
	}
	if t.tidStep == 0 { // chosen once, so that a vote's attempts agree on the partition
		t.tidStep = 1 + rand.N[zodb.TID](maxTIDStep)
	}
	return max(min(last+t.tidStep, zodb.MaxTID-1), last+1)
}

// chooseTID returns the commit's tid. The lock is held.
func (t *Transaction) chooseTID() (zodb.TID, error) {
	tid := t.tidAfter(t.lock.last)
	if tid <= t.lock.last { // only a tid that the client has named
		return 0, fmt.Errorf("%w: tid %s is not above the last commit, %s", zodb.ErrTransaction, tid, t.lock.last)
	}
	return tid, nil
}
