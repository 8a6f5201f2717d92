package codec

import (
	"fmt"
	"math"
	"time"
)

const (
	dateLayout    = "2006-01-02"
	secondsLayout = "15:04:05"
	microsLayout  = "15:04:05.000000"

	dateSize  = 4    // bytes of a pickled date
	clockSize = 6    // and of a time of day
	foldBit   = 0x80 // in a datetime's month, or a time's hour
	day       = 24 * time.Hour
)

// temporal writes a call of the class datetime.<name>, if it is a valid one.
func (r *renderer) temporal(name nodeID, args []nodeID) bool {
	var packed [dateSize + clockSize]byte
	state := r.binary(args[0])
	copy(packed[:], state)
	date, clock := packed[:dateSize], packed[dateSize:]
	switch {
	case r.equals(name, "timedelta") && r.areInts(args, 3):
		r.wrapped(`{"@td":`, args)
	case r.equals(name, "date") && len(args) == 1 && len(state) == dateSize:
		t, ok := unpackTime(date, clock)
		if ok {
			r.raw(`{"@date":"` + t.Format(dateLayout) + `"}`)
		}
		return ok
	case r.equals(name, "datetime") && len(args) <= 2 && len(state) == dateSize+clockSize:
		date[2] &^= foldBit
		return r.clock(`{"@dt":"`, dateLayout+"T", date, clock, state[2]&foldBit != 0, args[1:])
	case r.equals(name, "time") && len(args) <= 2 && len(state) == clockSize:
		packed[0] &^= foldBit
		return r.clock(`{"@time":"`, "", []byte{0, 1, 1, 1}, packed[:clockSize], state[0]&foldBit != 0, args[1:])
	default:
		return false
	}
	return true
}

func (r *renderer) areInts(ids []nodeID, count int) bool {
	if len(ids) != count {
		return false
	}
	for _, id := range ids {
		if r.kind(id) != kindInt {
			return false
		}
	}
	return true
}

func unpackTime(date, clock []byte) (t time.Time, valid bool) {
	micros := int(clock[3])<<16 | int(clock[4])<<8 | int(clock[5])
	t = time.Date(int(date[0])<<8|int(date[1]), time.Month(date[2]), int(date[3]),
		int(clock[0]), int(clock[1]), int(clock[2]), micros%1e6*1000, time.UTC)
	again := packTime(t)
	return t, hasISOYear(t) && string(again[:dateSize]) == string(date) && string(again[dateSize:]) == string(clock)
}

func hasISOYear(t time.Time) bool { return t.Year() >= 1 && t.Year() <= 9999 }

func packTime(t time.Time) [dateSize + clockSize]byte {
	year, month, date := t.Date()
	hour, minute, second := t.Clock()
	micros := t.Nanosecond() / 1000
	return [...]byte{
		byte(year >> 8), byte(year), byte(month), byte(date),
		byte(hour), byte(minute), byte(second), byte(micros >> 16), byte(micros >> 8), byte(micros),
	}
}

// clock writes a datetime or a time, as its isoformat() would.
func (r *renderer) clock(prefix, layout string, date, clock []byte, fold bool, tzinfo []nodeID) bool {
	t, ok := unpackTime(date, clock)
	if !ok {
		return false
	}
	var z zone
	if len(tzinfo) > 0 {
		z = r.zone(tzinfo[0])
	}
	r.hint(z.form)
	r.begin(prefix, 1)
	r.out = t.AppendFormat(r.out, layout)
	if t.Nanosecond() == 0 {
		r.out = t.AppendFormat(r.out, secondsLayout)
	} else {
		r.out = t.AppendFormat(r.out, microsLayout)
	}
	if z.hasOffset {
		r.offset(z.offset)
	}
	r.raw(`"`)
	if fold {
		r.raw(`,"@fold":1`)
	}
	r.zoneMember(z)
	r.end("}", 1)
	return true
}

func (r *renderer) offset(d time.Duration) {
	sign := '+'
	if d < 0 {
		sign, d = '-', -d
	}
	layout := "15:04"
	if d%time.Second != 0 {
		layout = microsLayout
	} else if d%time.Minute != 0 {
		layout = secondsLayout
	}
	r.out = time.Time{}.Add(d).AppendFormat(fmt.Appendf(r.out, "%c", sign), layout)
}

// A zone is what is known of a tzinfo.
type zone struct {
	offset    time.Duration
	hasOffset bool
	form      form
	name      nodeID
	pytz      []nodeID // arguments of pytz._p
	zoneinfo  bool
	other     nodeID
}

func (r *renderer) zone(id nodeID) zone {
	callable, args := r.call(id)
	switch {
	case r.isGlobal(callable, "datetime", "timezone") && (len(args) == 1 || len(args) == 2 && r.isName(args[1])):
		if offset, ok := r.timedeltaOffset(args[0]); ok {
			z := zone{offset: offset, hasOffset: true}
			if len(args) == 2 {
				z.name = args[1]
			}
			return z
		}
	case r.isGlobal(callable, "pytz", "_UTC") && len(args) == 0:
		return zone{hasOffset: true, form: formPytzUTC}
	case r.isGlobal(callable, "pytz", "FixedOffset") && len(args) == 1:
		if offset, ok := r.offsetIn(args[0], time.Minute); ok {
			return zone{offset: offset, hasOffset: true, form: formPytzFixed}
		}
	case r.isGlobal(callable, "pytz", "_p") && len(args) > 0 && r.isName(args[0]):
		z := zone{name: args[0], pytz: args}
		if len(args) > 1 {
			z.offset, z.hasOffset = r.offsetIn(args[1], time.Second)
		}
		return z
	case len(args) == 2 && r.isZoneInfoLoader(callable) && r.isName(args[0]) && r.areInts(args[1:], 1) && r.nodes[args[1]].number == 1:
		return zone{name: args[0], zoneinfo: true}
	}
	return zone{other: id}
}

func (r *renderer) isZoneInfoLoader(id nodeID) bool {
	callable, args := r.call(id)
	return r.isBuiltin(callable, "getattr") && len(args) == 2 && r.isGlobal(args[0], "zoneinfo", "ZoneInfo") && r.equals(args[1], "_unpickle")
}

// offsetIn reads a number of units that is less than a day either way.
func (r *renderer) offsetIn(id nodeID, unit time.Duration) (time.Duration, bool) {
	n, limit := r.nodes[id].number, int64(day/unit)
	return time.Duration(n) * unit, r.kind(id) == kindInt && -limit < n && n < limit
}

func (r *renderer) timedeltaOffset(id nodeID) (time.Duration, bool) {
	callable, args := r.call(id)
	if !r.isGlobal(callable, "datetime", "timedelta") || !r.areInts(args, 3) {
		return 0, false
	}
	parts := [3]int64{r.nodes[args[0]].number, r.nodes[args[1]].number, r.nodes[args[2]].number}
	offset := time.Duration(parts[0])*day + time.Duration(parts[1])*time.Second + time.Duration(parts[2])*time.Microsecond
	return offset, -day < offset && offset < day && timedeltaParts(offset) == parts
}

// timedeltaParts gives the days, seconds and microseconds of an offset.
func timedeltaParts(offset time.Duration) [3]int64 {
	var days int64
	if offset < 0 {
		days, offset = -1, offset+day
	}
	return [3]int64{days, int64(offset / time.Second), int64(offset % time.Second / time.Microsecond)}
}

func (r *renderer) zoneMember(z zone) {
	if z.name == 0 && z.other == 0 {
		return
	}
	r.begin(`,"@tz":{`, 1)
	r.member(`"tzinfo":`, z.other)
	if z.name != 0 {
		r.raw(`"name":`)
		r.text(z.name)
	}
	if z.zoneinfo {
		r.raw(`,"zoneinfo":`)
		r.text(z.name)
	}
	if z.pytz != nil {
		r.raw(`,"pytz":`)
		r.array(z.pytz)
	}
	r.end("}", 1)
}

// zopeInstant adds to a Zope DateTime its time in UTC, at a fixed width so that
// it sorts as text too. The state is a tuple that begins with microseconds (an
// int) or seconds (a float), or in old databases a dict.
func (r *renderer) zopeInstant(state nodeID) {
	const mostAttributes = 64
	var value nodeID
	if items := r.tuple(state); len(items) == 3 {
		value = items[0]
	} else if r.kind(state) == kindDict && r.nodes[state].size <= 2*mostAttributes {
		for items := r.kids(state); len(items) > 0; items = items[2:] {
			if r.equals(items[0], "_micros") || value == 0 && r.equals(items[0], "_t") && r.kind(items[1]) == kindFloat {
				value = items[1]
			}
		}
	}
	micros := r.nodes[value].number
	if r.kind(value) == kindFloat {
		seconds := math.Float64frombits(uint64(micros))
		if math.IsNaN(seconds) || math.Abs(seconds) > 1e12 {
			return
		}
		micros = int64(seconds * 1e6)
	} else if r.kind(value) != kindInt {
		return
	}
	if t := time.UnixMicro(micros).UTC(); hasISOYear(t) {
		r.raw(`,"@dt":"`)
		r.out = t.AppendFormat(r.out, time.RFC3339) // this layout has a fast path
		r.out = appendInt(r.out[:len(r.out)-len("Z")], 1e6+int64(t.Nanosecond()/1000))
		r.out[len(r.out)-len(".000000")] = '.'
		r.raw(`+00:00"`)
	}
}
