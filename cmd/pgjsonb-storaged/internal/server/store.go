package server

import (
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
)

var errSharedBlobs = errors.New("this daemon keeps blobs in PostgreSQL or S3, not in a shared directory: " +
	"set shared-blob-dir to false on the client, whose blob-dir then serves as a cache")

// writing turns a function that adds to the open transaction into a handler. After the
// first failure, further writes are ignored: the vote will report that failure.
func writing(write func(*transaction, *call) error) handler {
	return func(s *session, call *call) (any, error) {
		t := s.txn
		if t == nil {
			return nil, fmt.Errorf("%w: none is open", zodb.ErrTransaction)
		}
		t.waitForVote()
		if t.failure == nil {
			t.failure = write(t, call)
		}
		return nil, t.failure
	}
}

// check reads a call's last argument, the transaction's id. It fails if that is not
// this transaction's, or if any argument of the call was malformed.
func (t *transaction) check(call *call) error {
	id := call.Any()
	if err := call.Err(); err != nil {
		return fmt.Errorf("%s: %w", call.method, err)
	}
	if !t.is(id) {
		return fmt.Errorf("%w: %s names another than the open one", zodb.ErrTransaction, call.method)
	}
	return nil
}

func store(t *transaction, call *call) error {
	oid, serial, data := call.OID(), call.TID(), call.Bytes()
	if err := t.check(call); err != nil {
		return err
	}
	return t.storage.Store(oid, serial, data)
}

func restore(t *transaction, call *call) error {
	return restoreWith(t, call, func(zodb.OID) error { return nil })
}

// A restored record takes its transaction's tid, whatever serial it names.
func restoreWith(t *transaction, call *call, blob func(zodb.OID) error) error {
	oid, _, data, dataTxn := call.OID(), call.TID(), call.Bytes(), call.TID()
	if err := t.check(call); err != nil {
		return err
	}
	if err := blob(oid); err != nil {
		return err
	}
	return t.storage.Restore(oid, data, dataTxn)
}

func deleteObject(t *transaction, call *call) error {
	oid, serial := call.OID(), call.TID()
	if err := t.check(call); err != nil {
		return err
	}
	return t.storage.Delete(oid, serial)
}

func checkCurrent(t *transaction, call *call) error {
	oid, serial := call.OID(), call.TID()
	if err := t.check(call); err != nil {
		return err
	}
	return t.storage.CheckCurrent(oid, serial)
}

func undo(t *transaction, call *call) error {
	id := call.Bytes()
	if err := t.check(call); err != nil {
		return err
	}
	tid, err := parseUndoID(id)
	if err != nil {
		return err
	}
	return t.storage.Undo(tid)
}

func storeBlobStart(t *transaction, _ *call) error {
	blobs, err := t.storage.Blobs()
	if err == nil {
		blobs.Start()
	}
	return err
}

func storeBlobChunk(t *transaction, call *call) error {
	chunk := call.Bytes()
	if err := call.Err(); err != nil {
		return err
	}
	blobs, err := t.storage.Blobs()
	if err == nil {
		_, err = blobs.Write(chunk)
	}
	return err
}

func storeBlobEnd(t *transaction, call *call) error {
	oid, serial, data := call.OID(), call.TID(), call.Bytes()
	if err := t.check(call); err != nil {
		return err
	}
	if err := t.endBlob(oid); err != nil {
		return err
	}
	return t.storage.Store(oid, serial, data)
}

func (t *transaction) endBlob(oid zodb.OID) error {
	blobs, err := t.storage.Blobs()
	if err != nil {
		return err
	}
	return blobs.End(oid)
}

func storeBlobShared(*transaction, *call) error { return errSharedBlobs }
