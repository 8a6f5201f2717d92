package server

import (
	"fmt"
	"math"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

// Beyond this many seconds from 1970, either way, a pack time is a mistake.
const maxPackTime = 1e11

func (s *session) pack(call *call) (any, error) {
	at, wait := call.Float(), call.Bool(true)
	switch {
	case call.Err() != nil:
		return nil, call.Err()
	case s.storage.ReadOnly: // not the session: zeopack connects read-only
		return nil, zodb.ErrReadOnly
	case !(math.Abs(at) < maxPackTime):
		return nil, fmt.Errorf("%w: %v is not a time to pack to", zeoproto.ErrBadArgument, at)
	}
	seconds, fraction := math.Modf(at)
	done := s.mount.Packer.Start(time.Unix(int64(seconds), int64(fraction*1e9)))
	if !wait {
		return nil, nil
	}
	return s.answerLater(call, func() (any, error) {
		select {
		case <-s.ctx.Done():
			return nil, s.ctx.Err()
		case err := <-done:
			if err != nil {
				return nil, err
			}
		}
		s.sendSize()
		return nil, s.storage.Feed().Sync(s.ctx) // so that the cache lets go of what was removed
	})
}
