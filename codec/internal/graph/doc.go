// Package graph parses the two pickles of a record into Python values. It is
// the first pass of Encode. It imports no class and calls nothing: an instance
// is a node that lists its class, arguments and state.
//
// The values form a graph and not a tree, because a pickle can use one object
// in many places, and within itself. One Node is one Python object. Nodes lie
// in one slice and refer to each other by index, and most strings are ranges of
// the record, so a Parser that is used again allocates next to nothing.
//
// For the state {"a": x, "b": x} with x = [1], the graph is:
//
//	dict ─┬─ "a"
//	      ├─ list ── 1
//	      ├─ "b"
//	      └─ the same list
//
// Besides the values, the parser notes what later passes need: the oids that
// the record refers to, where its FRAME opcodes were, and its Openers.
//
// Parse stops by bounds.Fail, so call it inside bounds.Catch.
package graph
