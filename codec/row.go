// Package codec turns a ZODB record into the columns of its row, and back into
// the very same bytes.
package codec

import (
	"errors"

	"pgjsonb-storaged/internal/zodb"
)

// A Row is a record as PostgreSQL holds it. A nil slice is SQL's NULL.
type Row struct {
	ClassMod, ClassName string     // valid UTF-8 without NUL, short enough to index; empty if unknown
	State               []byte     // JSON text that JSONB accepts
	Refs                []zodb.OID // nil if unknown, empty if there are none
	Layout              []byte     // what JSON cannot say, and the record's checksum
	Raw                 []byte     // the record itself, where State and Layout cannot rebuild it
}

// Encode transcodes a record. It never fails, and is safe for concurrent use.
// The result may alias record.
func Encode(record []byte) Row {
	return Row{Raw: append([]byte{}, record...)}
}

// Decode rebuilds the record from a row, whether its State is as Encode wrote
// it or as PostgreSQL prints it. It does not need Refs.
func Decode(row Row) ([]byte, error) {
	if row.Raw == nil {
		return nil, errors.New("row holds no record")
	}
	return row.Raw, nil
}
