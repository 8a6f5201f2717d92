package topickle

import (
	"strings"
	"time"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// The formats of dates and times in JSON and in pickles, which tojson shares.
const (
	DateLayout    = "2006-01-02"
	SecondsLayout = "15:04:05"
	MicrosLayout  = "15:04:05.000000"

	DateSize  = 4    // bytes of a pickled date
	ClockSize = 6    // and of a time of day
	FoldBit   = 0x80 // in a datetime's month, or a time's hour
	Day       = 24 * time.Hour
)

// PackTime returns the bytes that Python pickles for a datetime: the date, then
// the time of day.
func PackTime(t time.Time) [DateSize + ClockSize]byte {
	year, month, date := t.Date()
	hour, minute, second := t.Clock()
	micros := t.Nanosecond() / 1000
	return [...]byte{
		byte(year >> 8), byte(year), byte(month), byte(date),
		byte(hour), byte(minute), byte(second), byte(micros >> 16), byte(micros >> 8), byte(micros),
	}
}

// TimedeltaParts gives the days, seconds and microseconds of an offset.
func TimedeltaParts(offset time.Duration) [3]int64 {
	var days int64
	if offset < 0 {
		days, offset = -1, offset+Day
	}
	return [3]int64{days, int64(offset / time.Second), int64(offset % time.Second / time.Microsecond)}
}

func parseTime(layout, text string) time.Time {
	t, err := time.Parse(layout, text)
	bounds.Check(err)
	return t
}

// splitOffset takes the UTC offset, if any, off an ISO 8601 time.
func splitOffset(text string) (local string, offset time.Duration, found bool) {
	i := strings.LastIndexAny(text, "+-Z")
	if i < 0 || i < strings.IndexByte(text, ':') {
		return text, 0, false
	}
	if text[i:] == "Z" {
		return text[:i], 0, true
	}
	layout := SecondsLayout
	if len(text[i:]) == len("+00:00") {
		layout = "15:04"
	}
	t := parseTime(layout, text[i+1:])
	offset = t.Sub(t.Truncate(Day))
	if text[i] == '-' {
		offset = -offset
	}
	return text[:i], offset, true
}

func (w *Writer) temporal(at jsontape.TokenID, m jsontape.Marker) {
	if m == jsontape.MarkDate {
		w.call(at, "datetime", "date", 1, func() {
			packed := PackTime(parseTime(DateLayout, string(w.Str(w.Require(at, "@date")))))
			w.bytes(positionBytes, packed[:DateSize])
		})
		return
	}
	key, class, layout, first, fold := "@dt", "datetime", DateLayout+"T"+SecondsLayout, 0, 2
	if m == jsontape.MarkTime {
		key, class, layout, first, fold = "@time", "time", SecondsLayout, DateSize, DateSize
	}
	if w.wroteGet(at) {
		return
	}
	local, offset, hasOffset := splitOffset(string(w.Str(w.Require(at, key))))
	named := w.Member(at, "@tz")
	aware := hasOffset || named != 0
	w.global("datetime", class)
	w.tuple(0, positionArgs, 1+int(bit(aware)), func() {
		packed := PackTime(parseTime(layout, local))
		if w.IsSet(at, "@fold") {
			packed[fold] |= FoldBit
		}
		w.bytes(positionBytes, packed[first:])
		if named != 0 {
			w.namedZone(named, offset, hasOffset)
		} else if aware {
			w.offsetZone(at, offset)
		}
	})
	w.finishObject(at, pickle.Reduce)
}

func (w *Writer) offsetZone(at jsontape.TokenID, offset time.Duration) {
	w.zone = w.form(at, w.zone)
	switch w.zone {
	case FormPytzUTC:
		w.call(0, "pytz", "_UTC", 0, func() {})
	case FormPytzFixed:
		w.call(0, "pytz", "FixedOffset", 1, func() { w.integer(int64(offset / time.Minute)) })
	default:
		w.call(0, "datetime", "timezone", 1, func() { w.timedelta(offset) })
	}
}

func (w *Writer) timedelta(offset time.Duration) {
	w.call(0, "datetime", "timedelta", 3, func() {
		for _, n := range TimedeltaParts(offset) {
			w.integer(n)
		}
	})
}

func (w *Writer) namedZone(zone jsontape.TokenID, offset time.Duration, hasOffset bool) {
	switch pytz, key, other := w.Member(zone, "pytz"), w.Member(zone, "zoneinfo"), w.Member(zone, "tzinfo"); {
	case pytz != 0:
		_, count := w.Array(pytz)
		w.call(0, "pytz", "_p", count, func() { w.values(pytz) })
	case key != 0:
		w.zoneInfo(key)
	case other != 0:
		w.value(other)
	case !hasOffset:
		bounds.Fail("@tz has only a name, and the time has no offset")
	default:
		w.call(0, "datetime", "timezone", 2, func() {
			w.timedelta(offset)
			w.text(positionText, w.Str(w.Require(zone, "name")))
		})
	}
}

// zoneInfo writes getattr(ZoneInfo, "_unpickle")(key, 1).
func (w *Writer) zoneInfo(key jsontape.TokenID) {
	if w.wroteGet(0) {
		return
	}
	if !w.wroteGet(0) {
		w.builtin("getattr")
		w.tuple(0, positionArgs, 2, func() {
			w.global("zoneinfo", "ZoneInfo")
			w.name("_unpickle")
		})
		w.finishObject(0, pickle.Reduce)
	}
	w.tuple(0, positionArgs, 2, func() {
		w.text(positionText, w.Str(key))
		w.integer(1)
	})
	w.finishObject(0, pickle.Reduce)
}
