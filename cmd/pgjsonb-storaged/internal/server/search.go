package server

import (
	"errors"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// search takes its filter as JSON, or as the state of a record: the codec then spells
// the values just as it did when they were stored.
func (s *session) search(call *call) (any, error) {
	before := call.TID()
	q := storage.Search{Module: call.Text(), Class: call.Text()}
	text, record := call.Text(), call.Bytes()
	steps := call.Seq()
	q.Descending, q.Limit = call.Bool(false), call.Count(0)
	path := zeoproto.NewArgs(steps)
	for range steps {
		q.OrderBy = append(q.OrderBy, path.Text())
	}
	if err := errors.Join(call.Err(), path.Err()); err != nil {
		return nil, err
	}
	if text != "" {
		q.Contains = []byte(text)
	} else if record != nil {
		q.Contains = codec.Encode(record).State
		if q.Contains == nil {
			return nil, errors.New("the filter has no JSON form")
		}
	}
	return s.answerLater(call, func() (any, error) { return s.storage.Search(s.ctx, q, before) })
}
