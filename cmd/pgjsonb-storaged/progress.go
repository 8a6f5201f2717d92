package main

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// progress is a bar on standard error. It shows only on a terminal, and a failure
// to draw it stops no work.
type progress struct{ bar *progressbar.ProgressBar }

func newProgress(what string, total int64, bytes bool) progress {
	return progress{progressbar.NewOptions64(max(total, 1),
		progressbar.OptionSetDescription(what),
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetVisibility(term.IsTerminal(int(os.Stderr.Fd()))),
		progressbar.OptionShowBytes(bytes),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)}
}

// show moves the bar, and describes it anew unless what is empty.
func (p progress) show(what string, done int64) {
	if what != "" {
		p.bar.Describe(what)
	}
	_ = p.bar.Set64(min(done, p.bar.GetMax64()))
}

func (p progress) close() { _ = p.bar.Clear() }
