// Package tojson writes a graph as the JSON that docs/json-format.md describes.
// It is the second pass of Encode.
//
// A value that JSON has no type for becomes an object with a marker, a key that
// begins with "@": the tuple (1, 2) becomes {"@t":[1,2]}. A value that is used
// twice is written twice, and one that contains itself becomes a @cycle.
//
// Keys are written in the order of the pickle, which is how the writer in
// topickle learns that order. Where several ways of pickling give the same
// JSON, the Renderer also leaves the writer a topickle.Hint.
//
// A mistake here cannot lose data: Encode keeps the record itself unless the
// JSON gives it back. But users' queries depend on the output, and topickle
// must be able to read whatever is written.
//
// Render stops by bounds.Fail, so call it inside bounds.Catch.
package tojson
