// Package codec turns a ZODB record into the columns of its row, and back into
// the very same bytes. It runs no pickle and needs no Python class.
//
// [Encode] and [Decode] are the two directions. [Edit] and [SetClass] change a
// record. docs/json-format.md describes the JSON, the limits, and how to add a
// marker.
//
// # Terms
//
//   - A record is what ZODB stores for one object: a pickle of its class, then a
//     pickle of its state.
//   - A marker is a reserved JSON key, such as "@t", for a value that JSON has no
//     type for.
//   - A choice is anything that the JSON leaves open when it is pickled: an
//     opcode, the order of keys, whether two equal strings are one object.
//   - A prediction is the outcome that the writer expects of a choice, mostly
//     what CPython would do. A departure is a choice that went otherwise.
//   - A layout is a version, the record's checksum, and its departures.
//   - A raw copy is the record itself, kept in a row whose JSON and layout cannot
//     rebuild it. A row with a raw copy and no JSON is opaque.
//
// # The pipeline
//
// Each pass is a package in codec/internal, and transcode.go runs them in order.
//
//	Encode:  record ─graph→ values ─tojson→ JSON ─jsontape→ tokens ─topickle→ layout
//	Decode:  JSON ─jsontape→ tokens, with the layout ─topickle→ record
//
// One writer, in topickle, serves both. For Encode it runs beside the record and
// learns the departures. For Decode it replays them. Encode always ends with a
// replay of its own, and keeps a raw copy unless that gives the record again.
// Decode compares its result with the checksum.
//
// The writer's predictions are part of the stored format: a change to one needs
// a new [LayoutVersion]. The documentation of topickle lists what is frozen.
//
// The other packages are edit (Edit and SetClass), bounds (limits, and how a
// pass fails) and jsontext (JSON's numbers and strings).
//
// # One record, there and back
//
// The package's example runs these steps. A shop.Page with the attributes
// title = "Home" and id = 7 has this record:
//
//	PROTO 3, GLOBAL shop Page, BINPUT 0, STOP
//	PROTO 3, EMPTY_DICT, BINPUT 1, MARK,
//	    BINUNICODE "title", BINPUT 2, BINUNICODE "Home", BINPUT 3,
//	    BINUNICODE "id", BINPUT 4, BININT1 7,
//	SETITEMS, STOP
//
// graph finds the class, and a dict with four children. tojson writes the dict as
//
//	{"title":"Home","id":7}
//
// JSONB keeps keys by length and then by bytes, so PostgreSQL will return
//
//	{"id": 7, "title": "Home"}
//
// The writer therefore predicts that order. Its first ten choices go as
// predicted: eight for the class's pickle, one for the state's protocol, and one
// for "the dict is not in the memo". The eleventh asks whether the keys have
// another order than predicted, and they do. All later choices go as predicted
// again, so the layout is:
//
//	01           version 1
//	25 97 f1 b4  the record's CRC-32C
//	02           two bytes of departures follow
//	0a 01        after ten choices as predicted, one whose outcome is 1: "yes"
//	01 01        the order, as steps through the sorted keys, wrapping around:
//	             one on from "id" to "title", and one on from there to "id"
//
// Decode reads PostgreSQL's text, makes ten choices as predicted, takes the
// eleventh and the order from the layout, and writes the record above. Without
// the layout it would write a record that has "id" first.
package codec
