package main

import (
	"fmt"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

var onTerminal = term.IsTerminal(int(os.Stderr.Fd()))

// progress is a bar on standard error. It shows only on a terminal, and a failure
// to draw it stops no work.
type progress struct{ bar *progressbar.ProgressBar }

func newProgress(what string, total int64, bytes bool) progress {
	return progress{progressbar.NewOptions64(max(total, 1),
		progressbar.OptionSetDescription(what),
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetVisibility(onTerminal),
		progressbar.OptionShowBytes(bytes),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)}
}

// show moves the bar. A non-empty what replaces its label.
func (p progress) show(what string, done int64) {
	if what != "" {
		p.bar.Describe(what)
	}
	_ = p.bar.Set64(min(done, p.bar.GetMax64()))
}

func (p progress) close() { _ = p.bar.Clear() }

// logEvery is how often progress is written out where no bar can be drawn.
const logEvery = 10 * time.Second

// phases shows the progress of work in several phases, with the time left in the current one.
type phases struct {
	name         string
	bar          *progress
	since, shown time.Time
}

func (p *phases) show(name string, done, total int64) {
	now := time.Now()
	if name != p.name {
		p.close()
		p.name, p.since, p.shown, p.bar = name, now, now, new(newProgress(name, total, false))
		_ = p.bar.bar.RenderBlank()
	}
	if onTerminal {
		p.bar.show("", done)
	} else if now.Sub(p.shown) >= logEvery && done > 0 {
		left := time.Duration(float64(now.Sub(p.since)) * float64(max(total-done, 0)) / float64(done))
		fmt.Fprintf(os.Stderr, "%s: %d%%, about %s left\n", name, 100*done/max(total, done), left.Round(time.Second))
		p.shown = now
	}
}

func (p *phases) close() {
	if p.bar != nil {
		p.bar.close()
	}
}
