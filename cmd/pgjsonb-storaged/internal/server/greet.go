package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

const protocolVersion = "5"

var (
	errAnswered = errors.New("the status was sent")
	errZEO4     = errors.New("this server speaks the ZEO 5 protocol, and the client an older one: upgrade the client to ZEO 5.2 or later")
)

// greet agrees on the encoding. The server speaks first.
func (s *session) greet() error {
	s.out.sendFrame([]byte(string(s.server.Encoding) + protocolVersion))
	frame, err := zeoproto.ReadFrame(s.in, maxGreetingFrame)
	if errors.Is(err, zeoproto.ErrFrameTooLarge) {
		return fmt.Errorf("not a ZEO client, or one that uses TLS when the daemon does not: %w", err)
	}
	if err != nil {
		return err
	}
	switch answer := string(frame); {
	case answer == "Z"+protocolVersion || answer == "M"+protocolVersion:
		s.out.encoding = zeoproto.Encoding(answer[0])
		return nil
	case answer == "ruok":
		return s.answerRuok()
	case strings.HasPrefix(answer, "Z") && answer < "Z"+protocolVersion:
		return s.refuseZEO4()
	}
	return fmt.Errorf("not a ZEO client: its greeting is %q", frame[:min(len(frame), 20)])
}

func (s *session) answerRuok() error {
	all := map[string]map[string]any{}
	for name := range s.server.Mounts {
		all[name] = map[string]any{}
		for _, item := range s.server.status(name) {
			all[name][fmt.Sprint(item.Key)] = item.Value
		}
	}
	text, err := json.Marshal(all)
	if err != nil {
		return err
	}
	s.out.sendFrame(text)
	return errAnswered
}

// refuseZEO4 answers the first call, so that the remedy is in the client's log too.
func (s *session) refuseZEO4() error {
	s.out.encoding = zeoproto.Pickle
	if message, err := s.read(); err == nil {
		s.out.sendRaw(zeoproto.AppendZEO4Refusal(nil, message.ID, errZEO4.Error()))
		// ZEO 4 drops a reply if the connection closes behind it, so the client hangs up first.
		_, _ = s.in.Peek(1)
	}
	return errZEO4
}

func (s *session) register(call *call) (any, error) {
	name, readOnly := call.Text(), call.Bool(false)
	if err := call.Err(); err != nil {
		return nil, err
	}
	mount, ok := s.server.Mounts[name]
	switch {
	case s.storage != nil:
		return nil, errors.New("the client has registered already")
	case !ok:
		return nil, fmt.Errorf("there is no storage named %q: set the client's storage to one of %q",
			name, slices.Sorted(maps.Keys(s.server.Mounts)))
	case mount.Storage.ReadOnly && !readOnly:
		return nil, fmt.Errorf("%w: set read-only or read-only-fallback on the client", zodb.ErrReadOnly)
	}
	if err := mount.Storage.Ready(s.ctx); err != nil {
		return nil, err
	}
	if err := s.server.admit(); err != nil {
		return nil, err
	}
	s.name, s.mount, s.storage, s.readOnly = name, mount, mount.Storage, readOnly
	s.out.subscribe(s.storage.Feed())
	s.spawn(func() { s.out.pump(s.ctx) })
	_ = s.conn.SetReadDeadline(time.Time{}) // a failure shows in the next read
	s.server.track(s, name)
	s.log.Info("client joined", "storage", name, "read_only", readOnly)
	return announcedTID, nil
}
