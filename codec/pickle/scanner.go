package pickle

import (
	"bytes"
	"errors"
	"fmt"
)

// Errors of a Scanner and of the argument readers. They arrive wrapped.
var (
	ErrTruncated = errors.New("pickle is truncated")
	ErrOpcode    = errors.New("unknown pickle opcode")
	ErrArgument  = errors.New("malformed pickle argument")
)

// A Scanner yields the opcodes of one or more concatenated pickles, without
// allocating. STOP, PROTO and FRAME are yielded like any other opcode.
type Scanner struct {
	data []byte
	pos  int
}

// NewScanner returns a Scanner at the start of data.
func NewScanner(data []byte) Scanner { return Scanner{data: data} }

// Pos returns the offset of the next opcode.
func (s *Scanner) Pos() int { return s.pos }

// Seek moves to the opcode at pos.
func (s *Scanner) Seek(pos int) { s.pos = pos }

// Done reports whether all input has been read.
func (s *Scanner) Done() bool { return s.pos >= len(s.data) }

// Next returns the next opcode and its argument, which aliases the input and
// has neither its length prefix nor its final newline. The argument of GLOBAL
// and INST is "module\nname". At the end of the input, Next returns
// ErrTruncated. After an error the Scanner has not moved.
func (s *Scanner) Next() (Op, []byte, error) {
	data := s.data
	if s.pos >= len(data) {
		return 0, nil, s.fail(ErrTruncated)
	}
	op := Op(data[s.pos])
	info := &opInfos[op]
	start := s.pos + 1
	end := start + int(info.size)
	switch info.arg {
	case fixed:
		if end > len(data) {
			return op, nil, s.fail(ErrTruncated)
		}
	case counted:
		if end > len(data) {
			return op, nil, s.fail(ErrTruncated)
		}
		length := Uint(data[start:end])
		if length > uint64(len(data)-end) {
			return op, nil, s.fail(ErrTruncated)
		}
		start, end = end, end+int(length)
	case lines:
		end = start
		for range info.size {
			i := bytes.IndexByte(data[end:], '\n')
			if i < 0 {
				return op, nil, s.fail(ErrTruncated)
			}
			end += i + 1
		}
		s.pos = end
		return op, data[start : end-1 : end-1], nil
	default:
		return op, nil, s.fail(ErrOpcode)
	}
	s.pos = end
	return op, data[start:end:end], nil
}

func (s *Scanner) fail(err error) error {
	if s.Done() {
		return fmt.Errorf("%w at byte %d", err, s.pos)
	}
	return fmt.Errorf("%w: %s at byte %d", err, Op(s.data[s.pos]), s.pos)
}
