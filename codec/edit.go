package codec

import "pgjsonb-storaged/codec/internal/edit"

// Edit returns the record with the value at a path in its state replaced by
// JSON in the documented markers; a nil value removes the key or array element.
// The steps of the path are keys and indexes of Row.State, as for jsonb's #>.
// The last may be a new key, or "-" to append to an array. An empty path
// replaces the whole state.
//
// All that is off the path unpickles as before, but for what losses names. An
// edit that changes nothing returns record itself; any other is uncompressed.
func Edit(record []byte, path []string, value []byte) (edited []byte, losses []string, err error) {
	return edit.State(encodeForEdit, record, path, value)
}

// SetClass returns the record under another class, with its state and the
// arguments of __getnewargs__ unchanged.
func SetClass(record []byte, module, name string) ([]byte, error) {
	return edit.Class(encodeForEdit, record, module, name)
}

// encodeForEdit is the editor's Encoder.
func encodeForEdit(record []byte) (edit.Encoded, error) {
	plain, err := Uncompress(record)
	if err != nil {
		return edit.Encoded{}, err
	}
	row, err := encode(plain)
	if row.State == nil {
		return edit.Encoded{}, err
	}
	return edit.Encoded{Pickles: plain, Class: row.class(), State: row.State, Irregular: row.Raw != nil}, nil
}
