package check

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// event is a fault, or a phase of the run, on the clock of the operations.
type event struct {
	// Fault is empty for a phase.
	Fault    string
	What     string
	From, To time.Duration
}

func (e *event) String() string { return strings.TrimSpace(e.Fault + " " + e.What) }

// timeline is the events of a run. They may be read once nothing announces any more.
type timeline struct {
	began    time.Time
	progress io.Writer

	mu     sync.Mutex
	events []*event
}

// announce notes the start of an event, and returns the function that notes its end.
func (t *timeline) announce(fault, what string) (end func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := &event{Fault: fault, What: what, From: time.Since(t.began)}
	t.events = append(t.events, e)
	fmt.Fprintf(t.progress, "%5.1fs  %s\n", e.From.Seconds(), e)
	return func() { e.To = time.Since(t.began) }
}

// text has the time of day, which ties the events to the peers' logs.
func (t *timeline) text() (text []byte) {
	for _, e := range t.events {
		text = fmt.Appendf(text, "%s %8.3fs to %8.3fs  %s\n", t.began.Add(e.From).Format("15:04:05.000"), e.From.Seconds(), e.To.Seconds(), e)
	}
	return text
}

// visualize saves Porcupine's picture of a document, with the faults beside it.
func (t *timeline) visualize(dir string, order trial.Order) error {
	var beside []porcupine.Annotation
	for _, e := range t.events {
		beside = append(beside, porcupine.Annotation{Tag: cmp.Or(e.Fault, "run"), Start: int64(e.From), End: int64(e.To), Description: e.String()})
	}
	return order.Visualize(filepath.Join(dir, order.Document+".html"), beside)
}
