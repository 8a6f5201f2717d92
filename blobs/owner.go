package blobs

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/pg"
)

// A marker is the object that says which database may delete under a prefix. A copy
// made by pg_dump differs in Instance. One made from the disk does not, so the owner
// changes Token now and then, and the twin that is left behind raises a dispute.
type marker struct {
	Database string `json:"database"`
	Instance string `json:"instance"`
	Token    string `json:"token"`
}

func (s *Store) markerKey() string  { return s.Prefix + "pgjsonb-owner.json" }
func (s *Store) disputeKey() string { return s.Prefix + "pgjsonb-dispute.json" }

const (
	identitySQL = `
SELECT database_id::text,
       (SELECT system_identifier FROM pg_control_system()) || '/' || (SELECT oid FROM pg_database WHERE datname = current_database()),
       coalesce(o.token, ''), coalesce(o.next_token, '')
FROM pgjsonb_database LEFT JOIN pgjsonb_blob_owner o ON o.prefix = $1`
	tokensSQL = `
INSERT INTO pgjsonb_blob_owner VALUES ($1, $2, $3)
ON CONFLICT (prefix) DO UPDATE SET token = excluded.token, next_token = excluded.next_token`
)

// withMarker calls decide with this database's marker and the bucket's, if it has
// one, while no other daemon of the database does.
func (s *Store) withMarker(ctx context.Context, decide func(ours marker, found *marker) error) error {
	conn, err := s.db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	var (
		ours marker
		next string
	)
	batch := &pgx.Batch{}
	batch.Queue(pg.PrefixLockSQL)
	batch.Queue(identitySQL, s.Prefix).QueryRow(func(row pgx.Row) error {
		return row.Scan(&ours.Database, &ours.Instance, &ours.Token, &next)
	})
	if err := conn.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("identify the database: %w", err)
	}
	var text bytes.Buffer
	if err := s.Bucket.Get(ctx, s.markerKey(), &text); errors.Is(err, s3.ErrNotFound) {
		return decide(ours, nil)
	} else if err != nil {
		return err
	}
	var found marker
	if err := json.Unmarshal(text.Bytes(), &found); err != nil {
		return fmt.Errorf("%s in the bucket is not ours (%w): choose another --s3-prefix", s.markerKey(), err)
	}
	if found.Database != ours.Database {
		return fmt.Errorf("the bucket's prefix %q belongs to another database: give this one an --s3-prefix of its own", s.Prefix)
	}
	if found.Token == next { // a change of token was interrupted
		ours.Token = next
	}
	return decide(ours, &found)
}

// ownsPrefix reports whether this database may delete under its prefix, which it
// takes if that is free. It logs why not.
func (s *Store) ownsPrefix(ctx context.Context) (bool, error) {
	complaint := ""
	err := s.withMarker(ctx, func(ours marker, found *marker) error {
		const twins = "two copies of this database use the prefix, or it was restored to an earlier time"
		switch {
		case found == nil:
		case found.Instance != ours.Instance:
			complaint = "this database is a copy of the one that owns the prefix"
			return nil
		case found.Token != ours.Token:
			complaint = twins
			return s.putMarker(ctx, s.disputeKey(), ours)
		}
		disputed, err := s.Bucket.Exists(ctx, s.disputeKey())
		if disputed || err != nil {
			complaint = twins
			return err
		}
		return s.mark(ctx, ours)
	})
	if err != nil {
		return false, err
	}
	if complaint != "" && complaint != s.complaint {
		s.Log.Warn("deleting nothing from S3: if this is the only database in use there, run `pgjsonb-storaged blobs claim`",
			"cause", complaint, "prefix", s.Prefix)
	}
	s.confirmed, s.complaint = time.Now(), complaint
	return complaint == "", nil
}

// Claim makes this database the one that deletes under its prefix, in place of the
// one that it is a copy of.
func (s *Store) Claim(ctx context.Context) error {
	if s.Bucket == nil {
		return errors.New("there is nothing to claim without --s3-bucket")
	}
	return s.withMarker(ctx, func(ours marker, _ *marker) error {
		if err := s.mark(ctx, ours); err != nil {
			return err
		}
		return s.Bucket.Delete(ctx, s.disputeKey())
	})
}

// mark writes the marker with a new token. The database accepts both tokens in
// between, so a crash leaves no false dispute.
func (s *Store) mark(ctx context.Context, ours marker) error {
	next := rand.Text()
	if err := s.durably(ctx, tokensSQL, s.Prefix, ours.Token, next); err != nil {
		return fmt.Errorf("record the prefix's token: %w", err)
	}
	ours.Token = next
	return s.putMarker(ctx, s.markerKey(), ours)
}

func (s *Store) putMarker(ctx context.Context, key string, m marker) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return s.Bucket.Put(ctx, key, io.NewSectionReader(bytes.NewReader(text), 0, int64(len(text))))
}
