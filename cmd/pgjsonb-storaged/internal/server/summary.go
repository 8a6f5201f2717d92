package server

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
)

const listedContended = 10

// Summary tells what the server is doing. It asks no database.
func (s *Server) Summary() status.Daemon {
	clients := map[string][]status.Client{}
	s.each(func(c *session, storage string) {
		if storage != "" {
			clients[storage] = append(clients[storage], status.Client{
				Address: c.conn.RemoteAddr().String(), Label: *c.label.Load(), Since: c.since,
				ReadOnly: c.readOnly, Commits: c.commits.Load(), HoldsLock: c.locking.Load(),
			})
		}
	})
	summary := status.Daemon{Version: s.Version, Started: s.Started}
	for _, name := range slices.Sorted(maps.Keys(s.Mounts)) {
		mount := s.Mounts[name]
		storage, pool := mount.Storage, mount.DB.Stat()
		slices.SortFunc(clients[name], func(a, b status.Client) int { return a.Since.Compare(b.Since) })
		one := status.Storage{
			Name: name, ReadOnly: storage.ReadOnly, Stats: storage.Stats(), Feed: storage.Feed().Stats(), Blobs: storage.Blobs.Stats(),
			Pool:    status.Pool{InUse: pool.AcquiredConns(), Open: pool.TotalConns(), Limit: pool.MaxConns(), Waited: pool.EmptyAcquireWaitTime()},
			Clients: clients[name], Contended: storage.MostContended(listedContended),
		}
		if mount.Packer != nil {
			one.Packs.Running, one.Packs.Done, one.Packs.Failed = mount.Packer.Stats()
		}
		if mount.Backups != nil {
			one.Backups = new(mount.Backups())
		}
		summary.Storages = append(summary.Storages, one)
	}
	return summary
}

// Ready returns why a new client would be turned away, or why commits are about to fail.
func (s *Server) Ready(ctx context.Context) error {
	if s.stopping.Load() {
		return errShutdown
	}
	for name, mount := range s.Mounts {
		if err := mount.Storage.Ready(ctx); err != nil {
			return fmt.Errorf("storage %s: %w", name, err)
		}
		if err := mount.Storage.Room(ctx); err != nil {
			return fmt.Errorf("storage %s: %w", name, err)
		}
	}
	return nil
}
