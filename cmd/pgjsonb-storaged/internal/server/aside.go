package server

import (
	"slices"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

// A vote locks tables until its finish. An ALTER TABLE may wait for those locks, and every
// read of the table then waits behind it. If the voter's own read held up its connection, its
// finish would never be read. So from a vote until its end, such calls are set aside: they
// run one after another, beside the reader.

// The calls that have nothing to do with the client's open transaction.
var asideMethods = []string{
	"get_info", "server_status", "ping", "lastTransaction", "getInvalidations", "new_oids", "new_oid", "pack",
	"loadBefore", "loadSerial", "getTid", "record_iternext", "sendBlob", "history", "undoLog", "undoInfo",
	"iterator_start", "iterator_next", "iterator_record_start", "iterator_record_next",
	"pgjsonb_load", "pgjsonb_load_ahead", "pgjsonb_search", "pgjsonb_transaction", "pgjsonb_records",
}

// With more calls than this set aside, the reader waits.
const maxAside = 256

// An aside is the queue of a session's calls that were set aside. It belongs to the reader.
type aside struct{ pending []chan struct{} }

// waitUntil returns once at most n calls are unfinished. They finish in order.
func (a *aside) waitUntil(n int) {
	for len(a.pending) > n {
		<-a.pending[0]
		a.pending = a.pending[1:]
	}
}

// route dispatches a message, on the reader or beside it.
func (s *session) route(message zeoproto.Message) {
	voting := s.txn != nil && (s.txn.voting != nil || s.locking.Load())
	independent := message.IsHeartbeat() || message.Method == "iterator_gc" ||
		!message.Async && slices.Contains(asideMethods, message.Method)
	if !voting {
		s.aside.waitUntil(0)
	}
	if !voting || !independent {
		s.dispatch(message)
		return
	}
	s.aside.waitUntil(maxAside)
	var previous chan struct{}
	if n := len(s.aside.pending); n > 0 {
		previous = s.aside.pending[n-1]
	}
	done, answered := make(chan struct{}), s.txn.voting
	s.aside.pending = append(s.aside.pending, done)
	s.spawn(func() {
		defer close(done)
		if previous != nil {
			<-previous
		}
		s.dispatchAside(message, answered)
	})
}

// dispatchAside handles an independent call. Until voteAnswered is closed it reads without
// holding the outbox, which the vote needs for its reply.
func (s *session) dispatchAside(message zeoproto.Message, voteAnswered <-chan struct{}) {
	if message.IsHeartbeat() {
		s.heartbeat()
		return
	}
	call := &call{Args: zeoproto.NewArgs(message.Args), id: message.ID, method: message.Method, oneWay: message.Async}
	result, err := handlers[call.method](s, call)
	read, isRead := result.(asOf)
	for isRead && isOpen(voteAnswered) && s.ctx.Err() == nil {
		if s.tryAnswer(call, read) {
			return
		}
	}
	s.answer(call, result, err)
}

// tryAnswer reads first and takes the outbox afterwards. It sends nothing if a commit was
// announced in between, since the result may no longer be true.
func (s *session) tryAnswer(call *call, read asOf) (sent bool) {
	var asked zodb.TID
	s.out.send(func(announced zodb.TID) { asked = announced })
	result, err := read(asked)
	s.out.send(func(announced zodb.TID) {
		sent = announced == asked
		if sent {
			s.appendAnswer(call, result, err)
		}
	})
	return sent
}

// isOpen reports whether a channel has yet to be closed. A nil channel counts as closed.
func isOpen(c <-chan struct{}) bool {
	select {
	case <-c:
		return false
	default:
		return c != nil
	}
}
