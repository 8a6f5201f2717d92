package backup

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/internal/zodb"
)

// A Choice is a state that the site really had, and where a folder has it.
type Choice struct {
	Chain   *Chain
	Run     int      // the last of the chain's runs that it needs
	Through zodb.TID // later transactions are left out

	// Earlier is set if the moment that was asked for is not in the backups, so that this one is before it.
	Earlier bool
	// Next is then the first moment after it that they have, or zero.
	Next zodb.TID
}

// Choose finds a moment, or else the latest one before it. The zero moment stands for the newest backup.
func Choose(chains []Chain, at moment.Moment, now time.Time) (Choice, error) {
	if len(chains) == 0 {
		return Choice{}, errors.New("no backup in the folder has been finished")
	}
	if at.TID == 0 {
		chain := &chains[len(chains)-1]
		return Choice{Chain: chain, Run: len(chain.Runs) - 1, Through: chain.End().Last}, nil
	}
	var (
		before Choice
		next   zodb.TID
	)
	// Oldest first. A later chain may be of a database that was restored, and so never had that moment.
	for c := range chains {
		for r, run := range chains[c].Runs {
			switch {
			case at.TID < run.ExactFrom:
				if next == 0 || run.ExactFrom < next {
					next = run.ExactFrom
				}
			case at.TID <= run.Last:
				return Choice{Chain: &chains[c], Run: r, Through: at.TID}, nil
			case run.Last >= before.Through:
				before = Choice{Chain: &chains[c], Run: r, Through: run.Last}
			}
		}
	}
	switch {
	case before.Chain == nil:
		return Choice{}, fmt.Errorf("the backups do not reach back to %s. The earliest moment that works is %s: give that tid",
			at, moment.Describe(next))
	case next == 0 && at.TID > zodb.TIDAt(now):
		return Choice{}, fmt.Errorf("%s is in the future: the last commit in the backups is of %s", at, moment.Describe(before.Through))
	}
	// Up to the time of a run, nothing followed its last commit. A tid may name a commit that was then under way.
	if at.IsTID || at.TID > zodb.TIDAt(before.end().Confirmed) {
		before.Earlier, before.Next = true, next
	}
	return before, nil
}

func (c Choice) end() *Run { return &c.Chain.Runs[c.Run] }

// wholeFrom returns the tid up to which superseded revisions may be missing, or zero if none are.
func (c Choice) wholeFrom() zodb.TID {
	from, full := c.Chain.WholeFrom(c.Run), c.Chain.Runs[0]
	if from == full.ExactFrom && full.PackTID == 0 {
		return 0
	}
	return from
}

// ChainNamed returns the chain that begins with the full run of that name, as a list for Choose.
func (m *Manifest) ChainNamed(name string) ([]Chain, error) {
	var names []string
	for _, chain := range m.Chains {
		if chain.Name() == name {
			return []Chain{chain}, nil
		}
		names = append(names, chain.Name())
	}
	return nil, fmt.Errorf("there is no full backup named %q: the folder has %q", name, names)
}

// OtherTimeline returns the newest chain that is of another database than the given one, or of
// the same before or after it was emptied. It returns nil if there is none.
func (m *Manifest) OtherTimeline(than *Chain) *Chain {
	for i, chain := range slices.Backward(m.Chains) {
		if chain.Database != than.Database || chain.Epoch != than.Epoch {
			return &m.Chains[i]
		}
	}
	return nil
}

// lastOID is the highest of all runs, since clients may hold oids from after the moment that is restored.
func (m *Manifest) lastOID() (highest zodb.OID) {
	for _, chain := range m.Chains {
		for _, run := range chain.Runs {
			highest = max(highest, run.LastOID)
		}
	}
	return highest
}
