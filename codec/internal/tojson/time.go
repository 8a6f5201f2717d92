package tojson

import (
	"fmt"
	"math"
	"time"

	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontext"
	"pgjsonb-storaged/codec/internal/topickle"
)

// temporal writes a call of the class datetime.<name>, if it is a valid one.
func (r *Renderer) temporal(name graph.NodeID, args []graph.NodeID) bool {
	var packed [topickle.DateSize + topickle.ClockSize]byte
	state := r.Binary(args[0])
	copy(packed[:], state)
	date, clock := packed[:topickle.DateSize], packed[topickle.DateSize:]
	switch {
	case r.Equals(name, "timedelta") && r.areInts(args, 3):
		r.wrapped(`{"@td":`, args)
	case r.Equals(name, "date") && len(args) == 1 && len(state) == topickle.DateSize:
		t, ok := unpackTime(date, clock)
		if ok {
			r.raw(`{"@date":"` + t.Format(topickle.DateLayout) + `"}`)
		}
		return ok
	case r.Equals(name, "datetime") && len(args) <= 2 && len(state) == topickle.DateSize+topickle.ClockSize:
		date[2] &^= topickle.FoldBit
		return r.clock(`{"@dt":"`, topickle.DateLayout+"T", date, clock, state[2]&topickle.FoldBit != 0, args[1:])
	case r.Equals(name, "time") && len(args) <= 2 && len(state) == topickle.ClockSize:
		packed[0] &^= topickle.FoldBit
		return r.clock(`{"@time":"`, "", []byte{0, 1, 1, 1}, packed[:topickle.ClockSize], state[0]&topickle.FoldBit != 0, args[1:])
	default:
		return false
	}
	return true
}

func (r *Renderer) areInts(ids []graph.NodeID, count int) bool {
	if len(ids) != count {
		return false
	}
	for _, id := range ids {
		if r.Kind(id) != graph.KindInt {
			return false
		}
	}
	return true
}

func unpackTime(date, clock []byte) (t time.Time, valid bool) {
	micros := int(clock[3])<<16 | int(clock[4])<<8 | int(clock[5])
	t = time.Date(int(date[0])<<8|int(date[1]), time.Month(date[2]), int(date[3]),
		int(clock[0]), int(clock[1]), int(clock[2]), micros%1e6*1000, time.UTC)
	again := topickle.PackTime(t)
	return t, hasISOYear(t) && string(again[:topickle.DateSize]) == string(date) && string(again[topickle.DateSize:]) == string(clock)
}

func hasISOYear(t time.Time) bool { return t.Year() >= 1 && t.Year() <= 9999 }

// clock writes a datetime or a time, as its isoformat() would.
func (r *Renderer) clock(prefix, layout string, date, clock []byte, fold bool, tzinfo []graph.NodeID) bool {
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
		r.out = t.AppendFormat(r.out, topickle.SecondsLayout)
	} else {
		r.out = t.AppendFormat(r.out, topickle.MicrosLayout)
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

func (r *Renderer) offset(d time.Duration) {
	sign := '+'
	if d < 0 {
		sign, d = '-', -d
	}
	layout := "15:04"
	if d%time.Second != 0 {
		layout = topickle.MicrosLayout
	} else if d%time.Minute != 0 {
		layout = topickle.SecondsLayout
	}
	r.out = time.Time{}.Add(d).AppendFormat(fmt.Appendf(r.out, "%c", sign), layout)
}

// A zone is what is known of a tzinfo.
type zone struct {
	offset    time.Duration
	hasOffset bool
	form      topickle.Form
	name      graph.NodeID
	pytz      []graph.NodeID // arguments of pytz._p
	zoneinfo  bool
	other     graph.NodeID
}

func (r *Renderer) zone(id graph.NodeID) zone {
	callable, args := r.Call(id)
	switch {
	case r.IsGlobal(callable, "datetime", "timezone") && (len(args) == 1 || len(args) == 2 && r.IsName(args[1])):
		if offset, ok := r.timedeltaOffset(args[0]); ok {
			z := zone{offset: offset, hasOffset: true}
			if len(args) == 2 {
				z.name = args[1]
			}
			return z
		}
	case r.IsGlobal(callable, "pytz", "_UTC") && len(args) == 0:
		return zone{hasOffset: true, form: topickle.FormPytzUTC}
	case r.IsGlobal(callable, "pytz", "FixedOffset") && len(args) == 1:
		if offset, ok := r.offsetIn(args[0], time.Minute); ok {
			return zone{offset: offset, hasOffset: true, form: topickle.FormPytzFixed}
		}
	case r.IsGlobal(callable, "pytz", "_p") && len(args) > 0 && r.IsName(args[0]):
		z := zone{name: args[0], pytz: args}
		if len(args) > 1 {
			z.offset, z.hasOffset = r.offsetIn(args[1], time.Second)
		}
		return z
	case len(args) == 2 && r.isZoneInfoLoader(callable) && r.IsName(args[0]) && r.areInts(args[1:], 1) && r.Nodes[args[1]].Number == 1:
		return zone{name: args[0], zoneinfo: true}
	}
	return zone{other: id}
}

func (r *Renderer) isZoneInfoLoader(id graph.NodeID) bool {
	callable, args := r.Call(id)
	return r.IsBuiltin(callable, "getattr") && len(args) == 2 && r.IsGlobal(args[0], "zoneinfo", "ZoneInfo") && r.Equals(args[1], "_unpickle")
}

// offsetIn reads a number of units that is less than a day either way.
func (r *Renderer) offsetIn(id graph.NodeID, unit time.Duration) (time.Duration, bool) {
	n, limit := r.Nodes[id].Number, int64(topickle.Day/unit)
	return time.Duration(n) * unit, r.Kind(id) == graph.KindInt && -limit < n && n < limit
}

func (r *Renderer) timedeltaOffset(id graph.NodeID) (time.Duration, bool) {
	callable, args := r.Call(id)
	if !r.IsGlobal(callable, "datetime", "timedelta") || !r.areInts(args, 3) {
		return 0, false
	}
	parts := [3]int64{r.Nodes[args[0]].Number, r.Nodes[args[1]].Number, r.Nodes[args[2]].Number}
	offset := time.Duration(parts[0])*topickle.Day + time.Duration(parts[1])*time.Second + time.Duration(parts[2])*time.Microsecond
	return offset, -topickle.Day < offset && offset < topickle.Day && topickle.TimedeltaParts(offset) == parts
}

func (r *Renderer) zoneMember(z zone) {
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
func (r *Renderer) zopeInstant(state graph.NodeID) {
	const mostAttributes = 64
	var value graph.NodeID
	if items := r.Tuple(state); len(items) == 3 {
		value = items[0]
	} else if r.Kind(state) == graph.KindDict && r.Nodes[state].Size <= 2*mostAttributes {
		for items := r.Children(state); len(items) > 0; items = items[2:] {
			if r.Equals(items[0], "_micros") || value == 0 && r.Equals(items[0], "_t") && r.Kind(items[1]) == graph.KindFloat {
				value = items[1]
			}
		}
	}
	micros := r.Nodes[value].Number
	if r.Kind(value) == graph.KindFloat {
		seconds := math.Float64frombits(uint64(micros))
		if math.IsNaN(seconds) || math.Abs(seconds) > 1e12 {
			return
		}
		micros = int64(seconds * 1e6)
	} else if r.Kind(value) != graph.KindInt {
		return
	}
	if t := time.UnixMicro(micros).UTC(); hasISOYear(t) {
		r.raw(`,"@dt":"`)
		r.out = t.AppendFormat(r.out, time.RFC3339) // this layout has a fast path
		r.out = jsontext.AppendInt(r.out[:len(r.out)-len("Z")], 1e6+int64(t.Nanosecond()/1000))
		r.out[len(r.out)-len(".000000")] = '.'
		r.raw(`+00:00"`)
	}
}
