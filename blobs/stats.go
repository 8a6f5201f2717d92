package blobs

import "sync/atomic"

// Stats is what this process has done with a database's blobs.
type Stats struct {
	Reads, ReadBytes int64
	Fetches          int64 // from chunks or S3, for want of a cached copy
	Received, Bytes  int64 // from clients, committed or not
}

type counters struct{ reads, readBytes, fetches, received, bytes atomic.Int64 }

// Stats returns the current counts.
func (s *Store) Stats() Stats {
	c := &s.counters
	return Stats{c.reads.Load(), c.readBytes.Load(), c.fetches.Load(), c.received.Load(), c.bytes.Load()}
}
