package server

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// extension reads a stored extension. One that cannot be read must not hide its
// transaction, so it counts as empty.
func (s *session) extension(metadata storage.Metadata) zeoproto.Dict {
	extension, err := zeoproto.UnpickleExtension(metadata.Extension)
	if err != nil {
		s.log.Warn("cannot read a transaction's extension", "tid", metadata.TID, "error", err)
	}
	return extension
}

func describe(entry storage.LogEntry) zeoproto.Dict {
	return zeoproto.Dict{
		{Key: "time", Value: unixSeconds(entry.TID.Time())},
		{Key: "user_name", Value: entry.User},
		{Key: "description", Value: entry.Description},
		{Key: "size", Value: entry.Size},
	}
}

// If a key occurs twice, the last one counts. As in FileStorage, the standard keys override
// the extension's in history. In the undo log the extension's win: Zope puts a readable user_name there.
func (s *session) historyEntry(entry storage.LogEntry) zeoproto.Dict {
	return slices.Concat(s.extension(entry.Metadata), describe(entry), zeoproto.Dict{{Key: "tid", Value: entry.TID}})
}

func (s *session) undoEntry(entry storage.LogEntry) zeoproto.Dict {
	return slices.Concat(describe(entry), s.extension(entry.Metadata), zeoproto.Dict{{Key: "id", Value: undoID(entry.TID)}})
}

func (s *session) history(call *call) (any, error) {
	oid, limit := call.OID(), call.Count(1)
	if err := call.Err(); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		entries, err := s.storage.History(s.ctx, oid, limit, announced)
		list := zeoproto.List{}
		for _, entry := range entries {
			list = append(list, s.historyEntry(entry))
		}
		return list, err
	}), nil
}

// undoInfo lists the matches from first up to last. A negative last is a count.
func (s *session) undoInfo(call *call) (any, error) {
	first, last, wanted := call.Count(0), call.Count(-20), call.Dict()
	if err := call.Err(); err != nil {
		return nil, err
	}
	if last < 0 {
		last = first - last
	}
	return s.answerLater(call, func() (any, error) { // a search may read the whole log
		list, seen := zeoproto.List{}, int64(0)
		err := s.storage.UndoLog(s.ctx, s.storage.Feed().Last(), func(entry storage.LogEntry) bool {
			if description := s.undoEntry(entry); matches(description, wanted) {
				if first <= seen && seen < last {
					list = append(list, description)
				}
				seen++
			}
			return seen < last
		})
		return list, err
	})
}

func matches(description, wanted zeoproto.Dict) bool {
	return !slices.ContainsFunc(wanted, func(item zeoproto.Item) bool {
		key, _ := text(item.Key)
		value, found := description.Get(key)
		return !found || !equal(value, item.Value)
	})
}

// equal is Python's == for plain data, except that str and bytes compare by content.
func equal(value, wanted any) bool {
	valueText, isText := text(value)
	if prefix, ok := wanted.(zeoproto.Prefix); ok {
		return isText && prefix.Matches(valueText)
	}
	if wantedText, ok := text(wanted); ok {
		return isText && valueText == wantedText
	}
	return reflect.DeepEqual(value, wanted)
}

func text(v any) (string, bool) {
	if b, ok := v.([]byte); ok {
		return string(b), true
	}
	s, ok := v.(string)
	return s, ok
}

// undoID is FileStorage's spelling, which Zope's undo form relies on.
func undoID(tid zodb.TID) []byte {
	return base64.StdEncoding.AppendEncode(nil, binary.BigEndian.AppendUint64(nil, uint64(tid)))
}

func parseUndoID(id []byte) (zodb.TID, error) {
	raw, err := base64.StdEncoding.AppendDecode(nil, bytes.TrimSpace(id))
	if err != nil || len(raw) != 8 {
		reason := fmt.Sprintf("%.40q is not a transaction id from the undo log", id)
		return 0, &zodb.UndoError{Failures: []zodb.UndoFailure{{Reason: reason}}}
	}
	return zodb.TID(binary.BigEndian.Uint64(raw)), nil
}
