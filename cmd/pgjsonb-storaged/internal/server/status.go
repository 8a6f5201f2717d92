package server

import (
	"fmt"
	"sync"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

// A client's idea of the database's size is measured again no sooner than this.
const sizeInfoAge = 30 * time.Second

// sizeInfo is what the client reports as len() and getSize().
type sizeInfo struct {
	objects, bytes int64
	measured       time.Time
}

func (i sizeInfo) dict() zeoproto.Dict {
	return zeoproto.Dict{{Key: "length", Value: i.objects}, {Key: "size", Value: i.bytes}}
}

// sharedSize is the last sizeInfo sent, kept up to date by the client's own commits.
type sharedSize struct {
	mu   sync.Mutex
	info sizeInfo
}

func (s *sharedSize) set(info sizeInfo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.info = info
}

func (s *sharedSize) add(objects, bytes int64) sizeInfo {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.info.objects += objects
	s.info.bytes += bytes
	return s.info
}

func (s *session) measure() (sizeInfo, error) {
	objects, bytes, err := s.storage.Size(s.ctx)
	return sizeInfo{objects, bytes, time.Now()}, err
}

func (s *session) getInfo(*call) (any, error) {
	info, err := s.measure()
	if err != nil {
		return nil, err
	}
	s.info.set(info)
	database, epoch, err := s.storage.Identity(s.ctx)
	if err != nil {
		return nil, err
	}
	names := []string{"IStorageRestoreable", "IStorageIteration", "IStorageCurrentRecordIteration", "IBlobStorage", "IExternalGC"}
	if s.storage.SupportsUndo() {
		names = append(names, "IStorageUndoable")
	}
	var interfaces zeoproto.Tuple
	for _, name := range names {
		interfaces = append(interfaces, zeoproto.Tuple{"ZODB.interfaces", name})
	}
	return append(info.dict(),
		zeoproto.Item{Key: "name", Value: "pgjsonb-storaged " + s.name},
		zeoproto.Item{Key: "supportsUndo", Value: s.storage.SupportsUndo()},
		zeoproto.Item{Key: "supports_record_iternext", Value: true},
		zeoproto.Item{Key: "interfaces", Value: interfaces},
		zeoproto.Item{Key: "pgjsonb", Value: shimVersion},
		zeoproto.Item{Key: "database", Value: database},
		zeoproto.Item{Key: "epoch", Value: epoch},
		zeoproto.Item{Key: "read_only", Value: s.storage.ReadOnly},
	), nil
}

// heartbeat sends no reply. If it is time, it tells the client the database's size,
// which other clients' commits have changed.
func (s *session) heartbeat() {
	if s.storage == nil || time.Since(s.info.add(0, 0).measured) < sizeInfoAge || s.locking.Load() {
		return
	}
	s.sendSize()
}

// sendSize measures the database anew, and tells the client. Any goroutine may call it.
func (s *session) sendSize() {
	if info, err := s.measure(); err == nil { // the figures are hints: the next call reports a fault
		s.info.set(info)
		s.out.sendCall("info", info.dict())
	}
}

func (s *session) setClientLabel(call *call) (any, error) {
	s.label.Store(new(fmt.Sprintf("%.200s", call.Text())))
	return nil, call.Err()
}

func (s *session) ping(*call) (any, error) { return nil, s.storage.Feed().Sync(s.ctx) }

func (s *session) lastTransaction(*call) (any, error) {
	if err := s.storage.Feed().Sync(s.ctx); err != nil {
		return nil, err
	}
	return announcedTID, nil
}

func (s *session) getInvalidations(call *call) (any, error) {
	since, feed := call.TID(), s.storage.Feed()
	if err := call.Err(); err != nil {
		return nil, err
	}
	if err := feed.Sync(s.ctx); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		oids, complete, err := feed.Changed(s.ctx, since, announced)
		if err != nil {
			return nil, err
		}
		if !complete {
			return nil, s.noteLostCommits(since)
		}
		return zeoproto.Tuple{announced, oids}, nil
	}), nil
}

func (s *session) serverStatus(*call) (any, error) { return s.server.status(s.name), nil }

// status has the keys that ZEO's monitoring tools read.
func (s *Server) status(name string) zeoproto.Dict {
	storage, connections := s.Mounts[name].Storage, 0
	s.each(func(_ *session, registered string) {
		if registered == name {
			connections++
		}
	})
	stats := storage.Stats()
	var lockTime any
	if !stats.LockedSince.IsZero() {
		lockTime = unixSeconds(stats.LockedSince)
	}
	return zeoproto.Dict{
		{Key: "connections", Value: connections},
		{Key: "waiting", Value: stats.Waiting},
		{Key: "loads", Value: stats.Loads},
		{Key: "stores", Value: stats.Stores},
		{Key: "commits", Value: stats.Commits},
		{Key: "aborts", Value: stats.Aborts},
		{Key: "active_txns", Value: stats.Active},
		{Key: "lock_time", Value: lockTime},
		{Key: "conflicts", Value: stats.Conflicts},
		{Key: "conflicts_resolved", Value: stats.ConflictsResolved},
		{Key: "start", Value: s.Started.Format(time.ANSIC)},
		{Key: "timeout-thread-is-alive", Value: true}, // each vote has a timer of its own
		{Key: "last-transaction", Value: fmt.Sprintf("%016x", uint64(storage.Feed().Last()))},
	}
}

func unixSeconds(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond())/1e9 }
