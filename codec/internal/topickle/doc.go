// Package topickle writes a record from its JSON and its layout, and works out
// that layout when the record is stored.
//
// # One writer, two modes
//
// Many pickles have the same JSON. They differ in opcodes, in key order, and in
// which equal values are one object. Wherever the JSON leaves something open,
// the Writer makes a choice, and for each choice it has a prediction: what
// CPython's C pickler would do, or what this record did the last time.
//
// Learn runs the Writer beside the original record. It observes what the record
// did at each choice, and notes a departure where the prediction was wrong.
// Replay runs the same code without the record, and takes the departures from
// the layout. Both go through choices.choose, so they cannot drift apart.
//
// A layout does not name its choices. It only counts them: "ten went as
// predicted, and the next was 1". The documentation of package codec follows an
// example, and layout.go gives the bytes.
//
// # Frozen by layout version 1
//
// Stored rows can only be read by a Writer that makes the same choices as the
// one that stored them. For a row of version 1, none of this may ever change:
//
//   - which choices are made, and in what order;
//   - each prediction, with the habits, seen values and key orders behind it,
//     including longestTracked and the hash of a shape;
//   - the bytes that are written for each outcome of a choice;
//   - the numbers of the Forms, and the encoding of the layout;
//   - which classes BTreeClassOf knows.
//
// Three things outside this folder are frozen with it: the keys that
// jsontape.MarkerOf takes for markers, with their precedence; the output of the
// Append functions of package pickle; and the limits in bounds, which may rise
// but not fall.
//
// Names, structure and speed are free to change. Anything else needs a new
// Version, with the old behaviour kept for old rows. The rows in
// codec/testdata/version1.jsonl guard this: never edit that file.
//
// # Where things are
//
// write.go has the entry points and walks the tape. Writer.marked, in
// objects.go, has a case for each marker. memo.go and seen.go predict sharing,
// and keyorder.go the order of a dict. fastpaths.go only saves time.
//
// The Writer stops by bounds.Fail, so call it inside bounds.Catch.
package topickle
