package schema

import (
	"context"
	"fmt"

	"pgjsonb-storaged/internal/pg"
)

// VersionOf returns the version of a prepared database. A migration may raise it at any time.
func VersionOf(ctx context.Context, q pg.Querier) (version int, err error) {
	if err := q.QueryRow(ctx, versionSQL).Scan(&version); err != nil {
		return 0, fmt.Errorf("read the schema version: %w", err)
	}
	return version, nil
}

// Require returns an error that says to migrate, unless the database has at least
// the version that a feature needs. The feature's name begins the message.
func Require(ctx context.Context, q pg.Querier, needed int, feature string) error {
	found, err := VersionOf(ctx, q)
	if err != nil || found >= needed {
		return err
	}
	return fmt.Errorf("%s needs schema version %d, and the database has version %d: run `pgjsonb-storaged migrate`, which works beside running daemons",
		feature, needed, found)
}
