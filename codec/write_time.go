package codec

import (
	"strings"
	"time"

	"pgjsonb-storaged/codec/pickle"
)

func parseTime(layout, text string) time.Time {
	t, err := time.Parse(layout, text)
	check(err)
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
	layout := secondsLayout
	if len(text[i:]) == len("+00:00") {
		layout = "15:04"
	}
	t := parseTime(layout, text[i+1:])
	if offset = t.Sub(t.Truncate(day)); text[i] == '-' {
		offset = -offset
	}
	return text[:i], offset, true
}

func (w *writer) temporal(at tokenID, m marker) {
	if m == markDate {
		w.call(at, "datetime", "date", 1, func() {
			packed := packTime(parseTime(dateLayout, string(w.str(w.need(at, "@date")))))
			w.bytes(siteBytes, packed[:dateSize])
		})
		return
	}
	key, class, layout, first, fold := "@dt", "datetime", dateLayout+"T"+secondsLayout, 0, 2
	if m == markTime {
		key, class, layout, first, fold = "@time", "time", secondsLayout, dateSize, dateSize
	}
	if w.recalled(at) {
		return
	}
	local, offset, hasOffset := splitOffset(string(w.str(w.need(at, key))))
	named := w.member(at, "@tz")
	aware := hasOffset || named != 0
	w.global("datetime", class)
	w.tuple(0, siteArgs, 1+int(bit(aware)), func() {
		packed := packTime(parseTime(layout, local))
		if w.isSet(at, "@fold") {
			packed[fold] |= foldBit
		}
		w.bytes(siteBytes, packed[first:])
		if named != 0 {
			w.namedZone(named, offset, hasOffset)
		} else if aware {
			w.offsetZone(at, offset)
		}
	})
	w.finishObject(at, pickle.Reduce)
}

func (w *writer) offsetZone(at tokenID, offset time.Duration) {
	switch w.zone = w.form(at, w.zone); w.zone {
	case formPytzUTC:
		w.call(0, "pytz", "_UTC", 0, func() {})
	case formPytzFixed:
		w.call(0, "pytz", "FixedOffset", 1, func() { w.integer(int64(offset / time.Minute)) })
	default:
		w.call(0, "datetime", "timezone", 1, func() { w.timedelta(offset) })
	}
}

func (w *writer) timedelta(offset time.Duration) {
	w.call(0, "datetime", "timedelta", 3, func() {
		for _, n := range timedeltaParts(offset) {
			w.integer(n)
		}
	})
}

func (w *writer) namedZone(zone tokenID, offset time.Duration, hasOffset bool) {
	switch pytz, key, other := w.member(zone, "pytz"), w.member(zone, "zoneinfo"), w.member(zone, "tzinfo"); {
	case pytz != 0:
		_, count := w.array(pytz)
		w.call(0, "pytz", "_p", count, func() { w.values(pytz) })
	case key != 0:
		w.zoneInfo(key)
	case other != 0:
		w.value(other)
	case !hasOffset:
		fail("@tz has only a name, and the time has no offset")
	default:
		w.call(0, "datetime", "timezone", 2, func() {
			w.timedelta(offset)
			w.text(siteText, w.str(w.need(zone, "name")))
		})
	}
}

// zoneInfo writes getattr(ZoneInfo, "_unpickle")(key, 1).
func (w *writer) zoneInfo(key tokenID) {
	if w.recalled(0) {
		return
	}
	if !w.recalled(0) {
		w.builtin("getattr")
		w.tuple(0, siteArgs, 2, func() {
			w.global("zoneinfo", "ZoneInfo")
			w.name("_unpickle")
		})
		w.finishObject(0, pickle.Reduce)
	}
	w.tuple(0, siteArgs, 2, func() {
		w.text(siteText, w.str(key))
		w.integer(1)
	})
	w.finishObject(0, pickle.Reduce)
}
