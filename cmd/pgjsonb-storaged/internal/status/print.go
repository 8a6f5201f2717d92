package status

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/timing"
)

// A Report is all that is known of one storage.
type Report struct {
	Daemon   *Storage `json:",omitempty"` // nil if only the database was asked
	Database Database
	Classes  []Class
}

// WantsClasses reports whether the classes should be measured. While commits are held up
// they are left out, since the scan might wait behind the same lock.
func (r Report) WantsClasses() bool { return r.Database.BlockedBy == "" }

type printer struct{ *tabwriter.Writer }

func (p printer) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = table.Printable(fmt.Sprint(cell))
	}
	_, _ = fmt.Fprintln(p, strings.Join(texts, "\t")) // into memory
}

func (p printer) section(heads ...any) {
	p.row()
	p.row(heads...)
}

// String lays the report out for a terminal.
func (r Report) String() string {
	var text strings.Builder
	p, db := printer{tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)}, r.Database
	p.row("History mode", db.Mode)
	p.row("Standby", db.Standby)
	p.row("Size", humanize.IBytes(uint64(db.Bytes)))
	if db.LastTID != 0 {
		p.row("Last commit", fmt.Sprintf("%s, %s", db.LastTID, humanize.Time(db.LastTID.Time())))
	}
	if db.Earliest != 0 {
		p.row("Reaches back to", fmt.Sprintf("%s, %s", db.Earliest, humanize.Time(db.EarliestTime)))
	}
	p.row("Packed or created", humanize.Time(db.LastPack))
	p.row("Commit lock", fmt.Sprintf("%s; %d waiting", cmp.Or(db.LockHolder, "free"), db.LockWaiters))
	if db.BlockedBy != "" {
		p.row("Commits wait for", db.BlockedBy)
	}
	if r.Daemon != nil {
		p.daemon(r.Daemon)
	}
	if r.WantsClasses() {
		p.section("Class", "Objects", "Size")
	}
	for _, class := range r.Classes {
		p.row(cmp.Or(class.Name, "(opaque)"), class.Objects, humanize.IBytes(uint64(class.Bytes)))
	}
	_ = p.Flush() // into memory
	return text.String()
}

func (p printer) daemon(s *Storage) {
	mean := func(t timing.Totals) time.Duration { return t.MeanSince(timing.Totals{}).Round(time.Microsecond) }
	p.row("Loads", fmt.Sprintf("%d, mean %s", s.Loads, mean(s.LoadTime)))
	p.row("Commits", fmt.Sprintf("%d, mean %s, of which %s waiting for the lock", s.Commits, mean(s.CommitTime), mean(s.LockWait)))
	p.row("Conflicts", fmt.Sprintf("%d sent to clients, %d merged here", s.Conflicts, s.ConflictsResolved))
	if backups := s.Backups; backups != nil {
		last := "none yet"
		if !backups.LastGood.IsZero() {
			last = humanize.Time(backups.LastGood)
		}
		p.row("Last good backup", last)
		if backups.Problem != "" {
			p.row("Backups fail", backups.Problem)
		}
	}
	p.section("Client", "Label", "Connected", "Commits", "Holds the lock")
	for _, c := range s.Clients {
		p.row(c.Address, c.Label, humanize.Time(c.Since), c.Commits, c.HoldsLock)
	}
	p.section("Conflicts", "Object", "Class")
	for _, object := range s.Contended {
		p.row(object.Count, object.OID, object.Class)
	}
}
