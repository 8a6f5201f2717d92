package bounds

import (
	"errors"
	"fmt"
)

// A Failure unwinds the recursive passes. It never leaves the package as a panic.
type Failure struct{ Err error }

func Fail(format string, args ...any) {
	panic(Failure{fmt.Errorf(format, args...)})
}

func Check(err error) {
	if err != nil {
		panic(Failure{err})
	}
}

// Catch runs a pass and returns its failure. A fault of our own counts as
// one too, because no record may bring the daemon down.
func Catch(pass func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case Failure:
			err = cause.Err
		default:
			err = fmt.Errorf("%w: %v", ErrInternal, cause)
		}
	}()
	pass()
	return nil
}

var (
	ErrInternal     = errors.New("codec fault")
	ErrTooLarge     = errors.New("record is past the codec's limits")
	ErrDuplicateKey = errors.New("two keys of a dict are one in JSON")
	ErrInexact      = errors.New("record cannot be rebuilt from its state")
)
