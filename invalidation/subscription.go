package invalidation

import (
	"errors"

	"pgjsonb-storaged/internal/zodb"
)

// A subscription ends when a commit arrives and its queue already weighs more than
// maxBacklog. So no single commit is too large. A commit's weight is its number of
// oids plus commitWeight.
const (
	maxBacklog   = 4 << 20
	commitWeight = 16
)

// ErrTooSlow closes a subscription whose commits are not being taken.
var ErrTooSlow = errors.New("the client is too far behind with its invalidations")

var errClosed = errors.New("the subscription is closed")

// A Subscription is a bounded queue of the commits after some tid.
type Subscription struct {
	feed    *Feed
	wake    chan struct{}
	onEnd   func(error)
	queue   []*Commit // this and the rest are guarded by feed.mu
	backlog int
	err     error
}

// Subscribe starts a queue of the commits after the tid it returns. If the feed
// ends the subscription it calls onEnd, which must not block or call the feed.
func (f *Feed) Subscribe(onEnd func(cause error)) (*Subscription, zodb.TID) {
	s := &Subscription{feed: f, wake: make(chan struct{}, 1), onEnd: onEnd}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.subscribers[s] = struct{}{}
	return s, f.cursor
}

// Wake signals that there may be something to take.
func (s *Subscription) Wake() <-chan struct{} { return s.wake }

// TakeWhile removes and returns queued commits, up to the first that is not wanted.
// No commit is queued while wanted runs, so it must not block or call the feed.
func (s *Subscription) TakeWhile(wanted func(zodb.TID) bool) ([]*Commit, error) {
	s.feed.mu.Lock()
	defer s.feed.mu.Unlock()
	n := 0
	for ; n < len(s.queue) && wanted(s.queue[n].TID); n++ {
		s.backlog -= weight(s.queue[n])
	}
	if n == 0 {
		return nil, s.err
	}
	taken := s.queue[:n]
	s.queue = append([]*Commit(nil), s.queue[n:]...)
	return taken, s.err
}

// Close ends the subscription.
func (s *Subscription) Close() {
	s.feed.mu.Lock()
	defer s.feed.mu.Unlock()
	s.drop(errClosed)
}

func (s *Subscription) push(commit *Commit) {
	if s.backlog > maxBacklog {
		s.end(ErrTooSlow)
		return
	}
	s.queue = append(s.queue, commit)
	s.backlog += weight(commit)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Subscription) end(cause error) {
	s.drop(cause)
	s.onEnd(cause)
}

func (s *Subscription) drop(cause error) {
	delete(s.feed.subscribers, s)
	s.queue, s.err = nil, cause
}

func weight(commit *Commit) int { return commitWeight + len(commit.OIDs) }
