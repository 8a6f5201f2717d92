// Package check is the database's fsck. It reads one snapshot and every blob, runs
// beside the daemons, and writes nothing.
package check

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// The kinds of finding.
const (
	Checksum     = "checksum"
	Refs         = "refs"
	Dangling     = "dangling"
	MissingBlob  = "missing-blob"
	DamagedBlob  = "damaged-blob"
	OrphanedBlob = "orphaned-blob"
	Opaque       = "opaque"
	Log          = "log"
	Schema       = "schema"
)

// maxListed bounds the findings of one kind in a report. The rest are only counted.
const maxListed = 1000

// A Finding is one thing that is wrong, or worth knowing.
type Finding struct {
	Kind   string   `json:"kind"`
	Damage bool     `json:"damage"`
	OID    string   `json:"oid,omitempty"`
	TID    string   `json:"tid,omitempty"`
	Detail string   `json:"detail"`
	Path   []string `json:"path,omitempty"` // of oids, from the root
	Mend   string   `json:"mend,omitempty"` // SQL that puts it right
}

// A Report is the result of a check.
type Report struct {
	Revisions int64 `json:"revisions"`
	Blobs     int64 `json:"blobs"`
	// Unconfirmed counts the revisions whose refs the second reader could not read.
	Unconfirmed int64            `json:"unconfirmed"`
	Damage      int64            `json:"damage"`
	Counts      map[string]int64 `json:"counts"`
	Findings    []Finding        `json:"findings"`
}

type checker struct {
	Report
	tx       pgx.Tx
	blobs    *blobs.Store
	progress func(phase string, done, total int64)
}

// Run checks a database. Its error means that it could not look at all of it.
func Run(ctx context.Context, db *pg.DB, store *blobs.Store, progress func(phase string, done, total int64)) (Report, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return Report{}, err
	}
	defer pg.Close(conn)
	c := &checker{Report: Report{Counts: map[string]int64{}, Findings: []Finding{}}, blobs: store, progress: progress}
	c.tx, err = conn.BeginTx(ctx, pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly})
	if err != nil {
		return Report{}, err
	}
	for _, step := range []func(context.Context) error{c.records, c.structure, c.references, c.blobBytes} {
		if err := step(ctx); err != nil {
			return Report{}, fmt.Errorf("check the database: %w", err)
		}
	}
	return c.Report, nil
}

// ReportOfFlaws is the report on a database whose schema is damaged. Its records were not read.
func ReportOfFlaws(flaws []schema.Flaw) Report {
	count := int64(len(flaws))
	report := Report{Damage: count, Counts: map[string]int64{Schema: count}}
	for _, flaw := range flaws {
		report.Findings = append(report.Findings, Finding{Kind: Schema, Damage: true, Detail: flaw.Problem, Mend: flaw.Mend})
	}
	return report
}

func (c *checker) add(f Finding) {
	if f.Damage {
		c.Damage++
	}
	c.Counts[f.Kind]++
	if c.Counts[f.Kind] <= maxListed {
		c.Findings = append(c.Findings, f)
	}
}

func (c *checker) found(kind string, damage bool, zoid int64, tid zodb.TID, format string, args ...any) {
	c.add(Finding{Kind: kind, Damage: damage, OID: zodb.OID(zoid).String(), TID: tid.String(), Detail: fmt.Sprintf(format, args...)})
}

// each runs a query. It scans each row into the pointers in into, and then calls visit.
func (c *checker) each(ctx context.Context, sql string, args, into []any, visit func() error) error {
	rows, _ := c.tx.Query(ctx, sql, args...) // the rows report the error
	_, err := pgx.ForEachRow(rows, into, visit)
	return err
}
