// Package codec turns a ZODB record into the columns of its row, and back into
// the very same bytes.
//
// Encode parses the record into a graph, renders the graph as JSON, and reads
// that JSON back onto a tape. One writer turns a tape into a pickle. Where the
// record is not what CPython would write, the writer runs beside it to learn the
// departures. It always ends by running from the row alone, as Decode will, and
// only if that gives the record again is the record left out of the row.
//
// The writer's predictions are part of the stored format: a change to one
// needs a new layout version.
package codec

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"pgjsonb-storaged/internal/zodb"
)

// LayoutVersion is the version of the layouts that this build writes, and the highest that it reads.
const LayoutVersion = layoutVersion

// A Row is a record as PostgreSQL holds it. A nil slice is SQL's NULL.
type Row struct {
	ClassMod, ClassName string     // valid UTF-8 without NUL, short enough to index; empty if unknown
	State               []byte     // JSON text that JSONB accepts
	Refs                []zodb.OID // nil if unknown, empty if there are none
	Layout              []byte     // what JSON cannot say, and the record's checksum
	Raw                 []byte     // the record itself, where State and Layout cannot rebuild it
}

// Opaque reports whether the row holds its record as bytes only.
func (r Row) Opaque() bool { return r.Raw != nil && r.State == nil }

func (r *Row) class() Class { return Class{Module: r.ClassMod, Name: r.ClassName} }

// ErrChecksum means that a row was changed after Encode made it.
var ErrChecksum = errors.New("row does not match its record's checksum: it is damaged, or was edited without setting layout to NULL")

var (
	errInternal     = errors.New("codec fault")
	errTooLarge     = errors.New("record is past the codec's limits")
	errDuplicateKey = errors.New("two keys of a dict are one in JSON")
	errInexact      = errors.New("record cannot be rebuilt from its state")
)

var errCompressed = errors.New("record is compressed")

// Encode transcodes a record. It never fails, and is safe for concurrent use.
// The result may alias record.
func Encode(record []byte) Row {
	row, _ := encode(record)
	return row
}

// encode also says why the row has a raw copy.
func encode(record []byte) (Row, error) {
	var row Row
	plain, err := Uncompress(record)
	if err == nil {
		if len(plain) > largeRecord {
			largeRecords <- struct{}{}
			defer func() { <-largeRecords }()
		}
		c := newCoder()
		err = c.transcode(&row, plain, IsCompressed(record))
		c.release(max(len(plain), len(c.renderer.output())))
	}
	if err != nil {
		row.Layout = appendHeader(nil, record)
		if row.Raw = record; record == nil {
			row.Raw = []byte{}
		}
	}
	return row, err
}

// Decode rebuilds the record from a row, whether its State is as Encode wrote
// it or as PostgreSQL prints it. It does not need Refs. The result may alias
// row.Raw.
func Decode(row Row) ([]byte, error) {
	if row.Layout != nil {
		if err := checkHeader(row.Layout); err != nil {
			return nil, err
		}
	}
	record := row.Raw
	if record == nil {
		var err error
		if record, err = rebuild(row); err != nil {
			return nil, err
		}
	}
	if row.Layout != nil && !matchesHeader(row.Layout, record) {
		return nil, ErrChecksum
	}
	return record, nil
}

func rebuild(row Row) (record []byte, err error) {
	if row.State == nil {
		return nil, errors.New("row holds no record")
	}
	if row.Layout == nil && (row.ClassMod == "" || row.ClassName == "") {
		return nil, errors.New("row has neither a layout nor a class")
	}
	c := newCoder()
	record, err = c.rebuild(&row)
	c.release(max(len(row.State), len(c.writer.output())))
	switch {
	case err == nil:
		return record, nil
	case row.Layout != nil:
		return nil, fmt.Errorf("%w (%w)", ErrChecksum, err)
	}
	return nil, fmt.Errorf("rebuild the record from its state: %w", err)
}

// exactCopy is bytes.Clone without the cost of clearing spare capacity.
func exactCopy(data []byte) []byte {
	if data == nil {
		return nil
	}
	copied := make([]byte, len(data))
	copy(copied, data)
	return copied
}

// A coder holds the buffers of all passes, for one record after another.
type coder struct {
	parser   parser
	renderer renderer
	writer   writer
	names    classNames
}

var coders sync.Pool

func newCoder() *coder {
	if c, ok := coders.Get().(*coder); ok {
		return c
	}
	return new(coder)
}

func (c *coder) release(size int) {
	if size <= maxPooled {
		coders.Put(c)
	}
}

// transcode fills in what can be had of row. Without an error, that is enough
// to rebuild the record.
func (c *coder) transcode(row *Row, record []byte, compressed bool) error {
	p := &c.parser
	err := attempt(func() { p.parse(record, false) })
	class := c.names.of(&p.graph)
	row.ClassMod, row.ClassName = class.Module, class.Name
	if errors.Is(err, errTooLarge) && attempt(func() { p.parse(record, true) }) == nil {
		row.Refs = p.references()
	}
	if err != nil {
		return err
	}
	row.Refs = p.references()

	for style := (renderStyle{}); ; {
		row.State = nil
		err = attempt(func() {
			state := c.renderer.render(&p.graph, class, style)
			c.writer.load(state)
			row.State = state
			if compressed {
				check(errCompressed)
			}
			c.deriveLayout(row, record)
		})
		switch {
		case errors.Is(err, errTooLarge) && !style.noRepeats:
			style.noRepeats = true
		case errors.Is(err, errDuplicateKey) && !style.checkKeys:
			style.checkKeys = true
		default:
			row.State = exactCopy(row.State)
			return err
		}
	}
}

// rebuild writes the record that a row's state and layout stand for.
func (c *coder) rebuild(row *Row) (record []byte, err error) {
	err = attempt(func() {
		c.writer.load(row.State)
		record = exactCopy(c.writer.replay(row.class(), row.Layout))
	})
	return record, err
}

// deriveLayout fails unless it ends with a replay that gave the record.
func (c *coder) deriveLayout(row *Row, record []byte) {
	row.Layout = appendHeader(make([]byte, 0, headerSize), record)
	if !c.renderer.departs && c.writer.gives(row.class(), row.Layout, record) {
		return
	}
	row.Layout = c.writer.learn(row.class(), &c.parser.graph, c.renderer.hints, row.Layout)
	if !bytes.Equal(c.writer.replay(row.class(), row.Layout), record) {
		check(errInexact)
	}
}
