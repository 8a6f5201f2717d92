package backup

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/internal/zodb"
)

func TestChoose_GivesOnlyStatesThatTheSiteHad(t *testing.T) {
	t.Parallel()
	clock := func(minute int) time.Time { return time.Date(2020, 1, 1, 0, minute, 0, 0, time.UTC) }
	tid := func(minute int) zodb.TID { return zodb.TIDAt(clock(minute)) }
	run := func(from, last, confirmed int) Run {
		return Run{ExactFrom: tid(from), Last: tid(last), Confirmed: clock(confirmed)}
	}
	chains := []Chain{
		{Database: "first", Runs: []Run{run(10, 20, 21), run(20, 30, 33), run(40, 50, 51)}},
		{Database: "restored to minute 15", Runs: []Run{run(10, 15, 55), run(70, 80, 81)}},
	}
	for name, test := range map[string]struct {
		at   moment.Moment
		want Choice
	}{
		"the newest":          {moment.Moment{}, Choice{Chain: &chains[1], Run: 1, Through: tid(80)}},
		"the earliest":        {moment.Moment{TID: tid(10)}, Choice{Chain: &chains[0], Through: tid(10)}},
		"a run's end":         {moment.Moment{TID: tid(20)}, Choice{Chain: &chains[0], Through: tid(20)}},
		"inside a run":        {moment.Moment{TID: tid(25)}, Choice{Chain: &chains[0], Run: 1, Through: tid(25)}},
		"an idle time":        {moment.Moment{TID: tid(32)}, Choice{Chain: &chains[0], Run: 1, Through: tid(30)}},
		"an unknown tid then": {moment.Moment{TID: tid(32), IsTID: true}, Choice{&chains[0], 1, tid(30), true, tid(40)}},
		"a gap":               {moment.Moment{TID: tid(39)}, Choice{&chains[0], 1, tid(30), true, tid(40)}},
		"a gap's end":         {moment.Moment{TID: tid(40)}, Choice{Chain: &chains[0], Run: 2, Through: tid(40)}},
		"after the last":      {moment.Moment{TID: tid(85)}, Choice{&chains[1], 1, tid(80), true, 0}},
	} {
		got, err := Choose(chains, test.at, clock(90))
		require.NoError(t, err, name)
		require.Equal(t, test.want, got, name)
	}

	_, err := Choose(chains, moment.Moment{TID: tid(9)}, clock(90))
	require.ErrorContains(t, err, "The earliest moment that works is "+moment.Describe(tid(10)))
	_, err = Choose(chains, moment.Moment{TID: tid(91), IsTID: true}, clock(90))
	require.ErrorContains(t, err, "in the future")
	_, err = Choose(nil, moment.Moment{}, clock(90))
	require.ErrorContains(t, err, "no backup")
}
