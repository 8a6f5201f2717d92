// Package edit changes one value in a record, or its class, and leaves the rest
// as Python would have unpickled it before.
//
// Editing the JSON and pickling the result would lose all that JSON cannot say,
// such as key order, sharing and Python 2's str. The old layout is no help,
// because it fits only the old JSON. So State makes a three-way merge of:
//
//   - own, the values that the record really holds;
//   - base, the values that the old JSON gives without a layout;
//   - wanted, the values that the edited JSON gives without a layout.
//
// Where base and wanted agree, own is kept. Where they differ, wanted is taken,
// in the types of the Python that wrote the record. What could not be kept is
// reported as a loss. The result is pickled and encoded again, and the edit is
// refused unless that gives the JSON that was asked for.
//
// Nothing here is part of the stored format: the result is an ordinary record.
package edit
