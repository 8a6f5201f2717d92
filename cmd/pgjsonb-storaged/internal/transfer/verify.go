package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A Verification compares a source with what the database gives its clients.
type Verification struct {
	Source   *Source
	DB       *pg.DB
	Storage  *storage.Storage
	Progress Progress
	Differs  func(difference string)

	reader  *filestorage.Reader
	stored  *storage.Iterator
	next    *storage.LogEntry // of the database; nil after its last
	packed  zodb.TID
	summary Summary
	dropped int64
	// vanished counts, by object, the revisions that the database lacks for no known reason.
	// If the file later deletes the object, pruning explains them, and the entry is removed.
	vanished map[zodb.OID]int64
}

const packedSQL = `SELECT pack_tid FROM pgjsonb_database`

// Run reports each difference to Differs. Its error means that it could not compare all.
func (v *Verification) Run(ctx context.Context) (_ Summary, err error) {
	size, err := v.Source.Size()
	if err != nil {
		return Summary{}, err
	}
	v.stored, err = v.Storage.Iterate(ctx, 0, zodb.MaxTID)
	if err != nil {
		return Summary{}, err
	}
	defer v.stored.Close()
	v.next, err = v.stored.Next(ctx)
	if err != nil {
		return Summary{}, err
	}
	v.reader, v.vanished = v.Source.Reader(size), map[zodb.OID]int64{}
	end, stopped := filestorage.Start, error(nil)
	var renumbered renumbering
	for t, err := range v.Source.Reader(size).Transactions(end, 0) {
		if err != nil {
			stopped = err
			break
		}
		if err := v.transaction(ctx, t); err != nil {
			return v.summary, err
		}
		end, v.summary.Last = t.End, t.TID
		renumbered.add(t)
		v.Progress("verifying", end, size)
	}
	if err := v.unlisted(ctx); err != nil {
		return v.summary, err
	}
	for _, oid := range slices.Sorted(maps.Keys(v.vanished)) {
		v.differs("object %s: the database lacks %d of its revisions", oid, v.vanished[oid])
	}
	if v.dropped > 0 && v.summary.Records == 0 {
		v.differs("the database has none of the file's revisions: it is another site, or has pruned them all")
	}
	if v.dropped > 0 {
		v.summary.note("%d revisions are not in the database, because it keeps no history or has been packed", v.dropped)
	}
	renumbered.report(&v.summary)
	if v.next != nil {
		v.summary.note("the database goes on after the file's last transaction, from %s", v.next.TID)
	}
	err = v.summary.noteEnd(v.Source, end, stopped)
	return v.summary, err
}

func (v *Verification) differs(format string, args ...any) { v.Differs(fmt.Sprintf(format, args...)) }

func (v *Verification) transaction(ctx context.Context, t *filestorage.Transaction) (err error) {
	for v.next != nil && v.next.TID < t.TID {
		v.differs("transaction %s: the file lacks it", v.next.TID)
		v.next, err = v.stored.Next(ctx)
		if err != nil {
			return err
		}
	}
	unseen := make(map[zodb.OID]filestorage.Record, len(t.Records))
	for _, record := range t.Records {
		unseen[record.OID] = record
	}
	found := v.next != nil && v.next.TID == t.TID
	if found {
		v.summary.Transactions++
		if err := v.records(ctx, t.TID, unseen); err != nil {
			return err
		}
	}
	if t.TID > v.packed && (!found || len(unseen) > 0 || v.next.Status != t.Status) {
		if err := v.DB.QueryRow(ctx, packedSQL).Scan(&v.packed); err != nil {
			return fmt.Errorf("read the pack tid: %w", err)
		}
	}
	if !found && t.TID > v.packed {
		if !isRemoval(t) {
			v.differs("transaction %s: the database lacks it", t.TID)
		}
		return nil
	}
	if err := v.missing(ctx, t.TID, unseen); err != nil || !found {
		return err
	}
	v.metadata(t.Metadata, v.next.Metadata)
	v.next, err = v.stored.Next(ctx)
	return err
}

// RemovalDescription marks a transaction that only a backup has. It deletes the objects that pack has removed.
const RemovalDescription = "Objects that pack has removed"

func isRemoval(t *filestorage.Transaction) bool {
	hasData := slices.ContainsFunc(t.Records, func(r filestorage.Record) bool { return r.Size > 0 })
	return string(t.Description) == RemovalDescription && !hasData
}

func (v *Verification) metadata(want, got zodb.Metadata) {
	compare := func(what string, want, got []byte) {
		if !bytes.Equal(want, got) {
			v.differs("transaction %s: its %s is %.200q in the file, and %.200q in the database", v.next.TID, what, want, got)
		}
	}
	compare("user", want.User, got.User)
	compare("description", want.Description, got.Description)
	compare("extension", want.Extension, got.Extension)
	if want.TID > v.packed {
		compare("status", []byte{want.Status}, []byte{got.Status})
	}
}

func (v *Verification) missing(ctx context.Context, tid zodb.TID, unseen map[zodb.OID]filestorage.Record) error {
	if len(unseen) == 0 {
		return nil
	}
	oids := slices.Sorted(maps.Keys(unseen))
	gone, err := dropped(ctx, v.DB, tid, oids)
	for _, oid := range oids {
		switch {
		case err != nil:
			return err
		case gone[oid]:
			v.dropped++
		case tid > v.packed:
			v.differs("object %s at %s: the database lacks it", oid, tid)
		case unseen[oid].Size == 0 && v.mayExist(ctx, oid):
			v.differs("object %s at %s: the file deletes it, and the database still gives it", oid, tid)
		case unseen[oid].Size == 0:
			v.dropped += v.vanished[oid] + 1
			delete(v.vanished, oid)
		default:
			v.vanished[oid]++
		}
	}
	return nil
}

// mayExist reports whether an object has a current revision, or might have.
func (v *Verification) mayExist(ctx context.Context, oid zodb.OID) bool {
	_, err := v.Storage.LoadBefore(ctx, oid, zodb.MaxTID, zodb.MaxTID-1)
	_, absent := errors.AsType[*zodb.KeyError](err)
	return !absent
}

func (v *Verification) record(ctx context.Context, got *storage.Record, unseen map[zodb.OID]filestorage.Record) error {
	want, ok := unseen[got.OID]
	if !ok {
		v.differs("object %s at %s: the file lacks it", got.OID, got.TID)
		return nil
	}
	data, err := v.reader.Data(want)
	if err != nil {
		return err
	}
	delete(unseen, got.OID)
	v.summary.Records++
	if !bytes.Equal(data, got.Data) || (data == nil) != (got.Data == nil) {
		v.differs("object %s at %s: its record differs", got.OID, got.TID)
		return nil
	}
	if !got.MayBeBlob {
		return nil
	}
	return v.blob(ctx, got, want.FileTID)
}

func (v *Verification) blob(ctx context.Context, record *storage.Record, fileTID zodb.TID) error {
	file, err := v.Source.openBlob(record.OID, fileTID, codec.Encode(record.Data), record.IsOddBlob)
	want := sha256.New()
	if file != nil {
		defer file.Close()
		_, err = io.Copy(want, file)
		if err != nil {
			err = v.Source.lose(record.OID, fileTID, err)
		}
	}
	switch {
	case errors.Is(err, errLostBlob):
		v.summary.LostBlobs++
		return nil
	case errors.Is(err, filestorage.ErrNoBlobDir) || err == nil && file == nil:
		return err
	case err != nil:
		v.Differs(err.Error())
		return nil
	}
	got, err := v.Storage.Blobs.Verify(ctx, record.OID, record.TID)
	if _, missing := errors.AsType[*zodb.KeyError](err); missing {
		if gone, err := dropped(ctx, v.DB, record.TID, []zodb.OID{record.OID}); err != nil || gone[record.OID] {
			return err
		}
	}
	switch {
	case ctx.Err() != nil || pg.Unavailable(err):
		return err
	case err != nil:
		v.differs("blob %s at %s: the database cannot give it: %v", record.OID, record.TID, err)
	case !bytes.Equal(got, want.Sum(nil)):
		v.differs("blob %s at %s: its bytes differ", record.OID, record.TID)
	}
	v.summary.Blobs++
	return nil
}
