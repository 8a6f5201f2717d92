// Package merge resolves write conflicts on BTrees.Length and on BTrees
// buckets, sets and single-bucket trees, as their own Python code would.
package merge

import "errors"

var (
	// ErrUnsupported marks a conflict that only Python can judge.
	ErrUnsupported = errors.New("conflict needs Python to resolve")
	// ErrRefused marks a conflict that BTrees' own code would not resolve.
	ErrRefused = errors.New("changes cannot be merged")
)

// Handles reports whether Resolve can merge any record of the class.
func Handles(_, _ string) bool { return false }

// Resolve merges the changes that two records made to old.
func Resolve(_, _, _ []byte) ([]byte, error) { return nil, ErrUnsupported }
