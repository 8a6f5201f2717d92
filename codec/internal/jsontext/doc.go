// Package jsontext writes and scans the numbers and strings of JSON text. It
// does the work of strconv and unicode/utf8, and is tested against them, but is
// faster on what ZODB records hold.
//
// Most functions look at a word at a time: eight bytes of text in a uint64,
// with the first byte lowest.
package jsontext
