package moment_test

import (
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/internal/zodb"
)

func noonInVienna(t *testing.T) time.Time {
	zone, err := time.LoadLocation("Europe/Vienna")
	require.NoError(t, err)
	return time.Date(2026, 12, 24, 12, 0, 0, 0, zone)
}

func TestParse_ReadsWhatPeopleType(t *testing.T) {
	for text, utc := range map[string]string{
		"2026-12-24 09:30":              "2026-12-24 08:30:00",
		" 2026-12-24\u00a0 9:30\n":      "2026-12-24 08:30:00",
		"2026-07-01t09:30:15":           "2026-07-01 07:30:15",
		"09:30":                         "2026-12-24 08:30:00",
		"2026-12-24T09:30Z":             "2026-12-24 09:30:00",
		"2026-12-24 09:30:00 UTC":       "2026-12-24 09:30:00",
		"2026-12-24T09:30:00+05:30":     "2026-12-24 04:00:00",
		"2026-12-24 01:30:00.000000-08": "2026-12-24 09:30:00",
		"2026-10-25 02:30 +0200":        "2026-10-25 00:30:00",
		"2026-10-25 03:00":              "2026-10-25 02:00:00",
		"2h":                            "2026-12-24 09:00:00",
		"1h30m":                         "2026-12-24 09:30:00",
		"1.5h":                          "2026-12-24 09:30:00",
		"3d ago":                        "2026-12-21 11:00:00",
		"2 Hours ago":                   "2026-12-24 09:00:00",
	} {
		want, err := time.Parse(time.DateTime, utc)
		require.NoError(t, err)
		got, err := moment.Parse(text, noonInVienna(t))
		require.NoError(t, err, text)
		require.Equal(t, moment.Moment{TID: zodb.TIDAt(want)}, got, text)
	}
}

func TestParse_ReadsATIDAsTheDaemonPythonAndSQLSpellIt(t *testing.T) {
	for _, text := range []string{"0x040dea4feed643f6", "0x40dea4feed643f6", "040dea4feed643f6", "292147179879285750"} {
		got, err := moment.Parse(text, noonInVienna(t))
		require.NoError(t, err, text)
		require.Equal(t, moment.Moment{TID: 0x040dea4feed643f6, IsTID: true}, got, text)
	}
}

func TestParse_RefusesWhatIsAmbiguousOrFuture(t *testing.T) {
	for text, complaint := range map[string]string{
		"2026-10-25 02:30":       "+02:00 for the first or +01:00 for the second",
		"2026-03-29 02:30":       "skipped",
		"2026-12-23":             "start or its end",
		"2026-12-24 12:01":       "future: it is now 2026-12-24 12:00:00 CET",
		"13:00":                  "future",
		"2026-24-12 09:30":       "year, month, day",
		"2026-12-24 09:30 CST":   "give a time as",
		"2026-12-24 09:30+99:00": "no offset",
		"11/12/2026 09:30":       "give a time as",
		"3":                      "give a time as",
		"1798129060":             "give a time as",
		"2 months ago":           "give a time as",
		"-2h":                    "give a time as",
		"":                       "give a time as",
		"99999999999999999999d":  "before 1900",
	} {
		_, err := moment.Parse(text, noonInVienna(t))
		require.ErrorContains(t, err, complaint, text)
	}
}

func TestSpell_CanBeTypedBack(t *testing.T) {
	tid := zodb.TIDAt(time.Date(2020, 10, 25, 0, 30, 7, 0, time.UTC))
	got, err := moment.Parse(moment.Spell(tid), time.Now())
	require.NoError(t, err)
	require.Equal(t, tid, got.TID)
}
