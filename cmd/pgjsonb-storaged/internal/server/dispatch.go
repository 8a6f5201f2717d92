package server

import (
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

// A call is a client's request, with a reader of its arguments.
type call struct {
	*zeoproto.Args
	id     any
	method string
	oneWay bool
}

// A handler returns a call's result: a plain value, an asOf, or later{}.
type handler func(s *session, call *call) (any, error)

// An asOf is a result that must be true as of the last tid announced to the client.
// No invalidation goes out between its call and its reply.
type asOf func(announced zodb.TID) (any, error)

// later is the result of a handler that sends its reply itself.
type later struct{}

var announcedTID = asOf(func(announced zodb.TID) (any, error) { return announced, nil })

var handlers = map[string]handler{
	"register":         (*session).register,
	"get_info":         (*session).getInfo,
	"server_status":    (*session).serverStatus,
	"set_client_label": (*session).setClientLabel,
	"ping":             (*session).ping,
	"lastTransaction":  (*session).lastTransaction,
	"getInvalidations": (*session).getInvalidations,

	"loadBefore":      (*session).loadBefore,
	"loadSerial":      (*session).loadSerial,
	"getTid":          (*session).getTid,
	"record_iternext": (*session).recordIternext,
	"sendBlob":        (*session).sendBlob,
	"history":         (*session).history,
	"undoLog":         (*session).undoInfo,
	"undoInfo":        (*session).undoInfo,

	"iterator_start":        (*session).iteratorStart,
	"iterator_next":         (*session).iteratorNext,
	"iterator_record_start": (*session).iteratorRecordStart,
	"iterator_record_next":  (*session).iteratorRecordNext,
	"iterator_gc":           (*session).iteratorGC,

	"pack":       (*session).pack,
	"new_oids":   (*session).newOIDs,
	"new_oid":    (*session).newOID,
	"tpc_begin":  (*session).begin,
	"vote":       (*session).vote,
	"tpc_finish": (*session).finish,
	"tpc_abort":  (*session).abort,

	"storea":                          writing(store),
	"restorea":                        writing(restore),
	"deleteObject":                    writing(deleteObject),
	"checkCurrentSerialInTransaction": writing(checkCurrent),
	"undoa":                           writing(undo),
	"storeBlobStart":                  writing(storeBlobStart),
	"storeBlobChunk":                  writing(storeBlobChunk),
	"storeBlobEnd":                    writing(storeBlobEnd),
	"storeBlobShared":                 writing(storeBlobShared),

	"pgjsonb_load":              (*session).loadMany,
	"pgjsonb_load_ahead":        (*session).loadAhead,
	"pgjsonb_search":            (*session).search,
	"pgjsonb_transaction":       (*session).nextTransaction,
	"pgjsonb_records":           (*session).nextRecords,
	"pgjsonb_vote":              (*session).shimVote,
	"pgjsonb_committed":         (*session).committed,
	"pgjsonb_restore_blob":      writing(restoreBlob),
	"pgjsonb_restore_lost_blob": writing(restoreLostBlob),
	"pgjsonb_merged":            writing(merged),
	"zap_all":                   (*session).zapAll,
}

func (s *session) dispatch(message zeoproto.Message) {
	if message.IsHeartbeat() {
		s.heartbeat()
		return
	}
	call := &call{Args: zeoproto.NewArgs(message.Args), id: message.ID, method: message.Method, oneWay: message.Async}
	if s.storage == nil && call.method != "register" {
		s.close(fmt.Errorf("the client called %.40q before register", call.method))
		return
	}
	var (
		result any
		err    error
	)
	if handle, known := handlers[call.method]; known {
		result, err = handle(s, call)
	} else {
		err = fmt.Errorf("this daemon has no method %.40q: it may be older than the client", call.method)
	}
	if call.oneWay && err != nil && s.txn != nil {
		s.txn.recordFailure(err) // with no reply to carry the error, the vote must
		return
	}
	s.answer(call, result, err)
}

// answer sends a call's reply. Any goroutine of the session may use it.
func (s *session) answer(call *call, result any, err error) {
	if _, elsewhere := result.(later); elsewhere {
		return
	}
	if call.oneWay {
		s.logFailure(call, err)
		return
	}
	s.out.send(func(announced zodb.TID) {
		if read, ok := result.(asOf); ok {
			result, err = read(announced)
		}
		s.appendAnswer(call, result, err)
	})
}

// appendAnswer puts a reply in the outbox, which the caller holds.
func (s *session) appendAnswer(call *call, result any, err error) {
	out := s.out
	switch {
	case s.ctx.Err() != nil:
	case pg.Unavailable(err):
		// Clients take a lost connection as a reason to retry, or to try another daemon.
		out.abandon(fmt.Errorf("%s: PostgreSQL is unavailable: %v", call.method, err)) //nolint:errorlint // not the client's hang-up
	case err != nil:
		s.logFailure(call, err)
		out.buf = out.encoding.AppendError(out.buf, call.id, err)
	default:
		out.buf = out.encoding.AppendReply(out.buf, call.id, result)
	}
}

// answerLater runs a slow call beside the reader, so that the client's other
// threads are served meanwhile.
func (s *session) answerLater(call *call, work func() (any, error)) (any, error) {
	select {
	case s.background <- struct{}{}:
	case <-s.ctx.Done():
		return nil, s.ctx.Err()
	}
	s.spawn(func() {
		defer func() {
			<-s.background
			s.closeIfDrained()
		}()
		result, err := work()
		s.answer(call, result, err)
	})
	return later{}, nil
}

// logFailure leaves out the errors that are part of a client's everyday work.
func (s *session) logFailure(call *call, err error) {
	var (
		missing  *zodb.KeyError
		conflict *zodb.ConflictError
		undo     *zodb.UndoError
	)
	if err == nil || errors.As(err, &missing) || errors.As(err, &conflict) || errors.As(err, &undo) ||
		errors.Is(err, zodb.ErrReadOnly) || errors.Is(err, errAborted) {
		return
	}
	s.log.Warn("call failed", "method", call.method, "error", err)
}
