package bounds

import (
	"errors"
	"fmt"
)

// Failure is the panic that stops a pass. Catch turns it into an error.
type Failure struct{ Err error }

// Fail stops the pass with a formatted error.
func Fail(format string, args ...any) {
	panic(Failure{fmt.Errorf(format, args...)})
}

// Check stops the pass if err is not nil.
func Check(err error) {
	if err != nil {
		panic(Failure{err})
	}
}

// Catch runs a pass and returns the error that stopped it. Any other panic is
// returned as ErrInternal, because no record may bring the daemon down.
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

// The errors that callers of a pass tell apart.
var (
	ErrInternal     = errors.New("codec fault")
	ErrTooLarge     = errors.New("record is past the codec's limits")
	ErrDuplicateKey = errors.New("two keys of a dict are one in JSON")
	ErrInexact      = errors.New("record cannot be rebuilt from its state")
)
