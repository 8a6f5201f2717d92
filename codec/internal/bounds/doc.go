// Package bounds holds the codec's limits, and the way in which a pass stops
// when a record is past one of them or makes no sense.
//
// The passes are deeply recursive and on the path of every load, so they do not
// return errors. They call Fail or Check, which panic with a Failure. Whoever
// starts a pass wraps it in Catch, which turns the panic back into an error.
// No panic leaves the codec.
package bounds
