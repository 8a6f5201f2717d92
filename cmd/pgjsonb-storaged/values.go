package main

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/internal/zodb"
)

// duration is a flag's value. Beside Go's spellings it takes days, and bare seconds
// as ZEO's settings have them.
type duration time.Duration

func (d *duration) Set(text string) error {
	text = strings.ReplaceAll(text, " ", "")
	number, unit := text, time.Second
	if days, ok := strings.CutSuffix(text, "d"); ok {
		number, unit = days, 24*time.Hour
	}
	parsed, err := time.ParseDuration(text)
	if n, failure := strconv.ParseFloat(number, 64); failure == nil && math.Abs(n*float64(unit)) < math.MaxInt64 {
		parsed, err = time.Duration(n*float64(unit)), nil
	}
	if err != nil || parsed < 0 {
		return errors.New("must be a length of time, such as 90s, 15m, 6h or 7d")
	}
	*d = duration(parsed)
	return nil
}

func (d *duration) String() string {
	text := time.Duration(*d).String()
	for _, zeros := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(text, zeros) {
			text = text[:len(text)-2]
		}
	}
	return text
}

func (d *duration) Type() string { return "duration" }

// size is a flag's value, in bytes.
type size int64

func (s *size) Set(text string) error {
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	// Refuse a comma. Some write it as a decimal point, and the parser would ignore it.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return errors.New("must be a size, such as 1048576, 100KB or 1.5MiB")
	}
	*s = size(n)
	return nil
}

func (s size) String() string { return humanize.IBytes(uint64(s)) }
func (size) Type() string     { return "size" }

// threshold is a size, or never.
type threshold struct{ size }

func (t *threshold) Set(text string) error {
	if strings.EqualFold(text, "never") {
		t.size = blobs.Never
		return nil
	}
	return t.size.Set(text)
}

// days is a flag's value: how far back a pack time lies.
type days float64

func (d *days) Set(text string) error {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !(0 <= n && n <= 100_000) {
		return errors.New("must be a number of days, such as 0, 0.5 or 7")
	}
	*d = days(n)
	return nil
}

func (d days) String() string          { return strconv.FormatFloat(float64(d), 'g', -1, 64) }
func (days) Type() string              { return "N" }
func (d days) duration() time.Duration { return time.Duration(float64(d) * float64(24*time.Hour)) }

// tid is a flag's value.
type tid zodb.TID

func (t *tid) Set(text string) error {
	id, err := mend.ParseID(text)
	if err != nil || id == 0 || id > uint64(zodb.MaxTID) {
		return errors.New("must be a tid, as `object history` prints it")
	}
	*t = tid(id)
	return nil
}

func (t tid) String() string { return strconv.FormatUint(uint64(t), 10) }
func (tid) Type() string     { return "tid" }
