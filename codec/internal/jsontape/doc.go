// Package jsontape reads JSON text into a tape: one flat slice of tokens, in the
// order of the text. The writer in topickle walks the tape, so a load builds no
// maps and copies few strings.
//
// A container's token is followed by its contents, and knows where they end.
// The tape of {"@t": [7, "a"]} is:
//
//	1  object  count 1, end 6, marker MarkTuple
//	2  string  "@t"
//	3  array   count 2, end 6
//	4  int     7
//	5  string  "a"
//
// Token 0 stands for "absent". So the first key of the object at token n is at
// n+1, and its value at n+2.
//
// The package also holds the list of markers, because it notes each object's
// marker as it reads. That list is part of the stored format: see topickle.
//
// Read and the accessors stop by bounds.Fail, so call them inside bounds.Catch.
package jsontape
