package codec

import (
	"errors"
	"fmt"

	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/topickle"
	"pgjsonb-storaged/internal/zodb"
)

// LayoutVersion is the version of the layouts that this build writes, and the highest that it reads.
const LayoutVersion = topickle.Version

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

func (r *Row) class() graph.Class { return graph.Class{Module: r.ClassMod, Name: r.ClassName} }

// ErrChecksum means that a row was changed after Encode made it.
var ErrChecksum = errors.New("row does not match its record's checksum: it is damaged, or was edited without setting layout to NULL")

// Encode transcodes a record. It never fails, and is safe for concurrent use.
// The result may alias record.
func Encode(record []byte) Row {
	row, _ := encode(record)
	return row
}

// encode is Encode, with an error that says why the row has a raw copy.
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
		c.release(max(len(plain), len(c.renderer.Output())))
	}
	if err != nil {
		row.Layout = topickle.AppendHeader(nil, record)
		row.Raw = record
		if record == nil {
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
		if err := topickle.CheckHeader(row.Layout); err != nil {
			return nil, err
		}
	}
	record := row.Raw
	if record == nil {
		var err error
		record, err = rebuild(row)
		if err != nil {
			return nil, err
		}
	}
	if row.Layout != nil && !topickle.MatchesHeader(row.Layout, record) {
		return nil, ErrChecksum
	}
	return record, nil
}

// rebuild returns the record of a row that has no raw copy.
func rebuild(row Row) (record []byte, err error) {
	if row.State == nil {
		return nil, errors.New("row holds no record")
	}
	if row.Layout == nil && (row.ClassMod == "" || row.ClassName == "") {
		return nil, errors.New("row has neither a layout nor a class")
	}
	c := newCoder()
	record, err = c.rebuild(&row)
	c.release(max(len(row.State), len(c.writer.Output())))
	switch {
	case err == nil:
		return record, nil
	case row.Layout != nil:
		return nil, fmt.Errorf("%w (%w)", ErrChecksum, err)
	}
	return nil, fmt.Errorf("rebuild the record from its state: %w", err)
}
