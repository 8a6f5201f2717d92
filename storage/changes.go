package storage

import (
	"bytes"
	"encoding/binary"
	"strconv"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/spool"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/merge"
)

// A transaction holds on to this much of its records, to put them in the cache.
const maxBytesForCache = 8 << 20

// A change is what a transaction writes for one object. Its row is in the spool,
// so that a million of them fit in memory.
type change struct {
	oid       zodb.OID
	serial    zodb.TID  // the revision that the client started from
	dataTxn   zodb.TID  // the earlier revision that this one repeats, if any
	forCache  *Revision // the record, unless it is only in the spool
	offset    int64     // of the row in the spool
	length    uint32    // of the row in the spool
	size      uint32    // of the record
	deleted   bool      // there is no record
	isBlob    bool      // the record is a blob's
	restored  bool      // serial is not checked
	mergeable bool      // the daemon resolves its class's conflicts
}

// changes holds one change per object, in the order in which objects first came.
type changes struct {
	list  []change
	index map[zodb.OID]int
}

func (c *changes) put(ch change) {
	if i, ok := c.index[ch.oid]; ok {
		c.list[i] = ch
		return
	}
	if c.index == nil {
		c.index = map[zodb.OID]int{}
	}
	c.index[ch.oid] = len(c.list)
	c.list = append(c.list, ch)
}

func (c *changes) get(oid zodb.OID) (change, bool) {
	i, ok := c.index[oid]
	if !ok {
		return change{}, false
	}
	return c.list[i], true
}

// A spooledRow is a row's columns as they are sent to PostgreSQL; nil is NULL.
type spooledRow struct {
	classMod, className, state, refs, layout, raw []byte
}

func (r *spooledRow) fields() [6]*[]byte {
	return [6]*[]byte{&r.classMod, &r.className, &r.state, &r.refs, &r.layout, &r.raw}
}

// transcode puts a record's row in the spool and notes in c where. No record
// (nil) makes c a deletion.
func (t *Transaction) transcode(c change, record []byte) (change, error) {
	s := t.spool
	c.deleted, c.size = record == nil, uint32(len(record))
	row := codec.Row{Refs: []zodb.OID{}}
	if !c.deleted {
		row = codec.Encode(record)
		if row.State == nil {
			t.storage.counters.opaque.Add(1)
		}
	}
	c.isBlob = zodb.IsBlobClass(row.ClassMod, row.ClassName)
	c.mergeable = merge.Handles(row.ClassMod, row.ClassName)
	c.forCache = nil
	if !c.deleted {
		c.forCache = t.keepForCache(Revision{OID: c.oid, Data: record, Refs: row.Refs})
	}
	t.touched.add(c.oid)
	t.touched.add(row.Refs...)
	spooled := spooledRow{
		append([]byte{}, row.ClassMod...), append([]byte{}, row.ClassName...),
		row.State, arrayLiteral(row.Refs), row.Layout, row.Raw,
	}
	c.offset = s.Size()
	for _, field := range spooled.fields() {
		var header [4]byte // the length plus one, or zero for NULL
		if *field != nil {
			binary.BigEndian.PutUint32(header[:], uint32(len(*field))+1)
		}
		for _, part := range [][]byte{header[:], *field} {
			if _, err := s.Write(part); err != nil {
				return c, err
			}
		}
	}
	c.length = uint32(s.Size() - c.offset)
	return c, nil
}

// keepForCache returns a copy of a revision, or nil if the transaction holds too much already.
func (t *Transaction) keepForCache(revision Revision) *Revision {
	if t.bytesForCache+revision.Size() > min(maxBytesForCache, t.storage.CacheSize) {
		return nil
	}
	revision.Data = bytes.Clone(revision.Data) // the caller's may change
	t.bytesForCache += revision.Size()
	return &revision
}

// codecRow is row, in the codec's terms and without Refs.
func (c change) codecRow(s *spool.Spool) (codec.Row, error) {
	row, err := c.row(s)
	return codec.Row{
		ClassMod: string(row.classMod), ClassName: string(row.className),
		State: row.state, Layout: row.layout, Raw: row.raw,
	}, err
}

// row reads back what transcode has put in the spool.
func (c change) row(s *spool.Spool) (spooledRow, error) {
	var row spooledRow
	rest, err := s.Bytes(c.offset, int64(c.length))
	if err != nil {
		return row, err
	}
	for _, field := range row.fields() {
		n := binary.BigEndian.Uint32(rest)
		rest = rest[4:]
		if n > 0 {
			*field, rest = rest[:n-1], rest[n-1:]
		}
	}
	return row, nil
}

// record rebuilds what the client sent. It is nil for a deletion.
func (c change) record(s *spool.Spool) ([]byte, error) {
	if c.deleted {
		return nil, nil
	}
	if c.forCache != nil {
		return c.forCache.Data, nil
	}
	row, err := c.codecRow(s)
	if err != nil {
		return nil, err
	}
	return codec.Decode(row)
}

// arrayLiteral spells refs as text, since PostgreSQL has no arrays of arrays.
func arrayLiteral(refs []zodb.OID) []byte {
	if refs == nil {
		return nil
	}
	text := append(make([]byte, 0, 2+8*len(refs)), '{')
	for i, oid := range refs {
		if i > 0 {
			text = append(text, ',')
		}
		text = strconv.AppendInt(text, int64(oid), 10)
	}
	return append(text, '}')
}
