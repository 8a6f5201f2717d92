package check

import (
	"context"
	"slices"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const (
	countSQL     = `SELECT (SELECT count(*) FROM object_state) + (SELECT count(*) FROM object_history)`
	revisionsSQL = `
SELECT zoid, tid, state_size, deleted, class_mod, class_name, state, refs, layout, raw FROM object_state
UNION ALL
SELECT zoid, tid, state_size, deleted, class_mod, class_name, state, refs, layout, raw FROM object_history`
)

type revision struct {
	zoid    int64
	tid     zodb.TID
	size    int
	deleted bool
	row     codec.Row
	refs    []int64
}

// records rebuilds every revision.
func (c *checker) records(ctx context.Context) error {
	var (
		total int64
		r     revision
	)
	if err := c.tx.QueryRow(ctx, countSQL).Scan(&total); err != nil {
		return err
	}
	into := []any{&r.zoid, &r.tid, &r.size, &r.deleted, &r.row.ClassMod, &r.row.ClassName, &r.row.State, &r.refs, &r.row.Layout, &r.row.Raw}
	return c.each(ctx, revisionsSQL, nil, into, func() error {
		c.Revisions++
		if !r.deleted {
			c.record(r)
		}
		c.progress("checking records", c.Revisions, total)
		return nil
	})
}

func (c *checker) record(r revision) {
	record, err := codec.Decode(r.row)
	switch {
	case err != nil:
		c.found(Checksum, true, r.zoid, r.tid, "%v", err)
		return
	case r.row.Layout != nil && len(record) != r.size:
		c.found(Checksum, true, r.zoid, r.tid, "state_size is %d, and the record has %d bytes", r.size, len(record))
	case r.row.Opaque() && r.refs == nil:
		c.found(Opaque, false, r.zoid, r.tid, "the record is kept as bytes only; its references are unknown, so pack collects no garbage while it is in use")
		return
	case r.row.Opaque():
		c.found(Opaque, false, r.zoid, r.tid, "the record is kept as bytes only")
	}
	if r.refs == nil {
		c.Unconfirmed++
		return
	}
	// gopickle has no limits on size or depth. So it reads only records that have a
	// state, which have passed the codec's limits.
	read, ok := []zodb.OID(nil), r.row.State != nil
	if ok {
		read, ok = independentRefs(record)
	}
	if !ok {
		c.Unconfirmed++
		read = codec.Encode(record).Refs
	}
	if want, got := set(read), set(pg.OIDs(r.refs)); !slices.Equal(want, got) {
		c.found(Refs, true, r.zoid, r.tid, "refs is %v, and the record refers to %v: do not pack", head(got), head(want))
	}
}

func set(oids []zodb.OID) []zodb.OID {
	slices.Sort(oids)
	return slices.Compact(oids)
}

func head(oids []zodb.OID) []zodb.OID { return oids[:min(len(oids), 20)] }
