// Package zodb names the things that every layer speaks of: object and
// transaction ids, records, and the errors that ZODB clients branch on.
package zodb

import (
	"fmt"
	"math"
	"time"
)

// An OID names an object; the root is 0. PostgreSQL holds it as a BIGINT with
// the same bits.
type OID uint64

// A TID names a commit; later commits compare greater. Zero means "none".
//
// Its high half counts minutes since 1900 in a calendar whose months all have
// 31 days, and its low half is the fraction of that minute.
type TID uint64

// MaxTID is above every commit.
const MaxTID TID = math.MaxInt64

func (o OID) String() string { return fmt.Sprintf("0x%02x", uint64(o)) }

func (t TID) String() string { return fmt.Sprintf("0x%016x", uint64(t)) }

// TIDAt returns the tid of a commit made at the given time.
func TIDAt(at time.Time) TID {
	at = at.UTC()
	if at.Year() < 1900 {
		return 0
	}
	days := ((at.Year()-1900)*12+int(at.Month())-1)*31 + at.Day() - 1
	minutes := uint64((days*24+at.Hour())*60 + at.Minute())
	if minutes > math.MaxInt32 {
		return MaxTID
	}
	seconds := float64(at.Second()) + float64(at.Nanosecond())/1e9
	return TID(minutes<<32 | uint64(seconds/60*(1<<32)))
}

// Time returns the moment that the tid stands for.
func (t TID) Time() time.Time {
	minutes := int(t >> 32)
	days := minutes / (24 * 60)
	months := days / 31
	nanos := float64(uint32(t)) / (1 << 32) * 60e9
	return time.Date(1900+months/12, time.Month(months%12+1), days%31+1,
		0, minutes%(24*60), 0, 0, time.UTC).Add(time.Duration(nanos))
}
