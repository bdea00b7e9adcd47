package simulation

import (
	"slices"
	"strings"

	"go.uber.org/zap/zapcore"

	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

const ruleOneLeader = "one responsible peer"

// milestone is a line in a peer's log that is counted, and may be an event.
type milestone struct {
	message, counted string
	event            event
}

var milestones = []milestone{
	{"responsible for the group", "elections", elected},
	{"changed the members", "member changes", membersChanged},
	{"the group split", "splits", ""},
	{"installed a snapshot", "installs", ""},
	{"handing over responsibility", "hand-overs", ""},
	{"dropping a replica", "drops", ""},
	{"recovering a group", "recoveries", ""},
}

// tenure names a term of a group. A recovery moves the term past all earlier
// ones, so the era is implied.
type tenure struct {
	anchor string
	term   uint64
}

// lineEncoder makes no map. That would draw a random number from the runtime, and a
// run with more logging would go another way.
var lineEncoder = zapcore.NewConsoleEncoder(zapcore.EncoderConfig{
	MessageKey: "message", ConsoleSeparator: " ", SkipLineEnding: true, EncodeDuration: zapcore.StringDurationEncoder,
})

// logTap reads the log of one process.
type logTap struct {
	*process
	fields []zapcore.Field
}

// Enabled leaves the choice to Check, so that peers do the same work at any level.
func (logTap) Enabled(zapcore.Level) bool { return true }

func (t logTap) With(fields []zapcore.Field) zapcore.Core {
	return logTap{t.process, slices.Concat(t.fields, fields)}
}

func (t logTap) Check(e zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if e.Level >= min(t.world.options.LogLevel, zapcore.InfoLevel) && t.alive() {
		return checked.AddCore(e, t)
	}
	return checked
}

func (logTap) Sync() error { return nil }

func (t logTap) Write(e zapcore.Entry, fields []zapcore.Field) error {
	w, p := t.world, t.peer
	fields = slices.Concat(t.fields, fields)
	encoded, err := lineEncoder.EncodeEntry(e, fields)
	if err != nil {
		return err
	}
	defer encoded.Free()
	line := p.id + ": " + encoded.String()
	i := slices.IndexFunc(milestones, func(m milestone) bool { return strings.HasPrefix(e.Message, m.message) })
	w.locked(func() {
		switch {
		case !t.alive():
		case e.Message == state.Diverged:
			w.violate(trial.RuleReplicas, "%s", line)
		case e.Message == state.Rebuilding:
			w.violate(trial.RuleProcesses, "no disk was damaged, yet %s", line)
		case i >= 0:
			w.note("%s", line)
			w.reached[milestones[i].counted]++
			if milestones[i].event == elected {
				w.noteTenure(t.process, fields)
			}
			if ev := milestones[i].event; ev != "" {
				w.nemesis.notice(p, ev)
			}
		case e.Level >= w.options.LogLevel:
			w.note("%s", line)
		}
	})
	return nil
}

func (w *world) noteTenure(pr *process, logged []zapcore.Field) {
	p, values := pr.peer, zapcore.NewMapObjectEncoder()
	for _, f := range logged {
		f.AddTo(values)
	}
	fields := values.Fields
	prefix, named := fields["prefix"].(string)
	anchor, _ := fields["anchor"].(string)
	term, _ := fields["term"].(uint64)
	t := tenure{anchor, term}
	switch other := w.tenures[t]; {
	case !named || anchor == "" || term == 0:
		w.violate(ruleOneLeader, "the log line of an election must have the fields prefix, anchor and term, and has %v", fields)
	case other != nil && other != p:
		w.violate(ruleOneLeader, "both %s and %s were responsible for group %s in term %d", other, p, anchor, term)
	}
	w.tenures[t] = p
	select {
	case w.elections <- election{pr, prefix}:
	default:
	}
}
