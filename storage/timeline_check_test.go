package storage

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
)

func TestTimeline_WaitsOnlyForAStandbyThatCanCatchUp(t *testing.T) {
	t.Parallel()
	began := timeline{database: "ours", epoch: 1, last: 10}
	for name, c := range map[string]struct {
		at   position
		want error
	}{
		"a standby that is level":        {position{timeline: began, hasTID: true, standby: true}, nil},
		"a standby that is behind":       {position{timeline: timeline{"ours", 1, 9}, standby: true}, pg.ErrBehind},
		"a standby from before a clear":  {position{timeline: timeline{"ours", 0, 10}, hasTID: true, standby: true}, pg.ErrBehind},
		"a standby from after a clear":   {position{timeline: timeline{"ours", 2, 0}, standby: true}, ErrHistoryChanged},
		"a standby of a fork":            {position{timeline: timeline{"ours", 1, 11}, standby: true}, ErrHistoryChanged},
		"a primary that is behind":       {position{timeline: timeline{"ours", 1, 9}}, ErrHistoryChanged},
		"another import of the same log": {position{timeline: timeline{"other", 1, 10}, hasTID: true}, ErrHistoryChanged},
	} {
		require.Equal(t, c.want, began.check(c.at), name)
	}
}
