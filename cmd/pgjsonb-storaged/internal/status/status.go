// Package status is the summary that the status page and the `status` command show:
// what a daemon is doing, and what its databases hold. It only reads, and it escapes
// text from clients before that reaches a terminal.
package status

import (
	"time"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/invalidation"
	"pgjsonb-storaged/storage"
)

// A Daemon is one process's view of its own work.
type Daemon struct {
	Version  string
	Started  time.Time
	Storages []Storage
}

// A Storage is one of a daemon's storages.
type Storage struct {
	Name     string
	ReadOnly bool
	storage.Stats
	Feed      invalidation.Stats
	Blobs     blobs.Stats
	Pool      Pool
	Packs     Packs
	Backups   *Backups `json:",omitempty"` // nil without --backup-dir
	Clients   []Client
	Contended []storage.Contended
}

// Pool counts connections to PostgreSQL.
type Pool struct {
	InUse, Open, Limit int32
	Waited             time.Duration // by callers that found none free
}

// Packs counts this daemon's packs.
type Packs struct {
	Running      bool
	Done, Failed int64
}

// Backups tells how the backups in the daemon's folder stand.
type Backups struct {
	LastGood time.Time `json:",omitzero"` // zero if there is none of this database
	Running  bool
	Failed   int64  // of this daemon's runs
	Problem  string // why its last run failed, if it did
}

// A Client is a registered connection.
type Client struct {
	Address, Label string
	Since          time.Time
	ReadOnly       bool
	Commits        int64
	HoldsLock      bool
}
