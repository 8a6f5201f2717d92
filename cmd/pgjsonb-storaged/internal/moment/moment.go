// Package moment reads the points in time that people type, and spells them back.
//
// A wrong guess would put a site back to the wrong hour. So it refuses whatever could mean two things.
package moment

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"pgjsonb-storaged/internal/zodb"
)

// Forms is the help text for a flag that takes a moment.
const Forms = `"2026-12-24 09:30" (local), 2026-12-24T09:30+01:00, 2h or 3d (ago), or a tid`

// A Moment is a point in a database's history. The commits up to and including its TID belong to it.
// The zero value means that none was given. It is a flag's value.
type Moment struct {
	TID zodb.TID
	// IsTID says that it was given as a tid. Those can be ahead of the clock, so only a database can call one future.
	IsTID bool
}

// Set reads a moment in the local zone.
func (m *Moment) Set(text string) (err error) {
	*m, err = Parse(text, time.Now())
	return err
}

// Type names the flag's argument.
func (*Moment) Type() string { return "time" }

func (m Moment) String() string {
	if m.TID == 0 {
		return ""
	}
	if m.IsTID {
		return Describe(m.TID)
	}
	return Spell(m.TID)
}

// Spell returns a tid's time in the local zone, which it names. Parse reads that, to the second.
func Spell(tid zodb.TID) string {
	local := tid.Time().Round(time.Microsecond).Local()
	if name, _ := local.Zone(); name == "UTC" {
		return local.Format("2006-01-02 15:04:05 UTC")
	}
	return local.Format("2006-01-02 15:04:05 -07:00")
}

// Describe returns a tid's time, and the tid, which names the moment exactly.
func Describe(tid zodb.TID) string { return fmt.Sprintf("%s (tid %s)", Spell(tid), tid) }

// Parse reads a moment. A time with no offset is in now's zone.
func Parse(text string, now time.Time) (Moment, error) {
	text = strings.ToUpper(strings.Join(strings.Fields(text), " "))
	if tid, ok := parseTID(text); ok {
		return Moment{TID: tid, IsTID: true}, nil
	}
	at, err := parseTime(text, now)
	if err != nil {
		return Moment{}, err
	}
	tid := zodb.TIDAt(at)
	switch {
	case at.After(now):
		return Moment{}, fmt.Errorf("that is in the future: it is now %s", now.Format("2006-01-02 15:04:05 MST"))
	case tid == 0:
		return Moment{}, errors.New("that is before 1900, where tids begin")
	}
	return Moment{TID: tid}, nil
}

var (
	hexTID     = regexp.MustCompile(`^(?:0X([0-9A-F]{15,16})|([0-9A-F]{16}))$`)
	decimalTID = regexp.MustCompile(`^\d{18,19}$`) // as SQL shows it
)

func parseTID(text string) (zodb.TID, bool) {
	digits, base := text, 10
	if match := hexTID.FindStringSubmatch(text); match != nil {
		digits, base = match[1]+match[2], 16
	} else if !decimalTID.MatchString(text) {
		return 0, false
	}
	tid, err := strconv.ParseInt(digits, base, 64)
	return zodb.TID(tid), err == nil && tid > 0
}

var (
	dateAlone   = regexp.MustCompile(`^\d{4}-\d\d-\d\d$`)
	clockAlone  = regexp.MustCompile(`^\d\d?:\d\d(:\d\d)?$`)
	dateAndTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)[ T](\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$`)
)

func parseTime(text string, now time.Time) (time.Time, error) {
	if ago, ok := parseAgo(text); ok {
		return now.Add(-ago), nil
	}
	if dateAlone.MatchString(text) {
		return time.Time{}, fmt.Errorf(`a date alone could mean the day's start or its end: add a time, as in "%s 09:30"`, text)
	}
	if clockAlone.MatchString(text) {
		text = now.Format(time.DateOnly) + " " + text
	}
	match := dateAndTime.FindStringSubmatch(text)
	if match == nil {
		return time.Time{}, errors.New("give a time as " + Forms)
	}
	date, clock, seconds, offset := match[1], match[2], match[3], match[4]
	if seconds == "" {
		seconds = ":00"
	}
	wall, err := time.Parse(time.DateTime, date+" "+clock+seconds)
	if err != nil {
		return time.Time{}, errors.New("there is no such date or time: the order is year, month, day, and hours run to 23")
	}
	if offset == "" {
		return inZone(wall, now.Location())
	}
	return withOffset(wall, offset)
}

// withOffset returns the time at which a clock with that offset from UTC showed wall.
func withOffset(wall time.Time, offset string) (time.Time, error) {
	if offset[0] != '+' && offset[0] != '-' {
		return wall, nil
	}
	zone, err := time.Parse("-0700", (strings.ReplaceAll(offset, ":", "") + "00")[:5])
	if err != nil {
		return time.Time{}, fmt.Errorf("%s is no offset from UTC", offset)
	}
	_, seconds := zone.Zone()
	return wall.Add(-time.Duration(seconds) * time.Second), nil
}

// inZone returns the one time at which a zone's clocks showed wall. When they change, there are two or none.
func inZone(wall time.Time, zone *time.Location) (time.Time, error) {
	if name, unknown := unknownTZ(); unknown && zone == time.Local {
		return time.Time{}, fmt.Errorf("TZ is %q, which is not in this machine's time zone database: "+
			"set it to a name such as Europe/Vienna, or give the time with an offset, such as +01:00", name)
	}
	var found []time.Time
	for _, near := range []time.Time{wall.AddDate(0, 0, -1), wall.AddDate(0, 0, 1)} {
		_, offset := near.In(zone).Zone()
		at := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		_, actual := at.Zone()
		if actual == offset && (len(found) == 0 || !found[0].Equal(at)) {
			found = append(found, at)
		}
	}
	switch len(found) {
	case 0:
		return time.Time{}, errors.New("the clocks skipped that time when they were put forward: give it with an offset, such as +01:00")
	case 2:
		return time.Time{}, fmt.Errorf("the clocks showed that time twice: add the offset, %s for the first or %s for the second",
			found[0].Format("-07:00"), found[1].Format("-07:00"))
	}
	return found[0], nil
}

// unknownTZ reports whether Go has silently put UTC in the place of the zone that TZ names.
// It does so for a misspelt name, and for a POSIX rule such as CET-1, which `date` obeys.
func unknownTZ() (name string, unknown bool) {
	name = strings.TrimPrefix(os.Getenv("TZ"), ":")
	return name, time.Local.String() == "UTC" && name != "" && name != "UTC" && name != "UTC0"
}

var (
	span  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([A-Z]+) ?`)
	units = map[string]time.Duration{
		"S": time.Second, "SEC": time.Second, "SECOND": time.Second, "SECONDS": time.Second,
		"M": time.Minute, "MIN": time.Minute, "MINUTE": time.Minute, "MINUTES": time.Minute,
		"H": time.Hour, "HOUR": time.Hour, "HOURS": time.Hour,
		"D": 24 * time.Hour, "DAY": 24 * time.Hour, "DAYS": 24 * time.Hour,
		"W": 7 * 24 * time.Hour, "WEEK": 7 * 24 * time.Hour, "WEEKS": 7 * 24 * time.Hour,
	}
)

// A Duration ends at about 292 years.
const longestAgo = 200 * 365 * 24 * time.Hour

// parseAgo reads "2H", "1H30M" and "3 DAYS AGO".
func parseAgo(text string) (time.Duration, bool) {
	rest := strings.TrimSuffix(text, " AGO")
	total := 0.0
	for rest != "" {
		match := span.FindStringSubmatch(rest)
		if match == nil || units[match[2]] == 0 {
			return 0, false
		}
		count, _ := strconv.ParseFloat(match[1], 64) // too many digits give infinity
		total += count * float64(units[match[2]])
		rest = rest[len(match[0]):]
	}
	return time.Duration(min(total, float64(longestAgo))), text != ""
}
