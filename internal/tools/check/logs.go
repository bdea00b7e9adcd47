package check

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// alarms maps what no peer may log to the rule that it breaks. No fault of a run
// damages a store, so no peer has cause to rebuild one.
var alarms = []struct{ text, rule string }{
	{state.Diverged, trial.RuleReplicas},
	{state.Rebuilding, trial.RuleReplicas},
	{"panic: ", trial.RuleProcesses},
	{"panic serving", trial.RuleProcesses},
	{"fatal error: ", trial.RuleProcesses},
	{"DATA RACE", trial.RuleProcesses},
}

// logged is what the peers' logs tell. Unlike their metrics, those outlast a kill.
type logged struct {
	// moves counts the members that got a vote, and snapshots the replicas
	// that were copied whole.
	moves, snapshots int
	findings         []trial.Finding
}

func readLogs(peers []*rig.Peer) (all logged, err error) {
	for _, p := range peers {
		file, err := os.Open(p.LogFile())
		if os.IsNotExist(err) {
			continue // it was never started
		}
		if err == nil {
			err = all.read(p.Name, file)
			_ = file.Close() // it was only read
		}
		if err != nil {
			return all, fmt.Errorf("read the log of %s: %w", p.Name, err)
		}
	}
	return all, nil
}

func (l *logged) read(peer string, log io.Reader) error {
	lines := bufio.NewScanner(log)
	lines.Buffer(nil, maxReply)
	for n := 1; lines.Scan(); n++ {
		line := lines.Text()
		if strings.Contains(line, "changed the members") && strings.Contains(line, `"promote"`) {
			l.moves++
		}
		if strings.Contains(line, "installed a snapshot") {
			l.snapshots++
		}
		for _, alarm := range alarms {
			if strings.Contains(line, alarm.text) {
				l.findings = append(l.findings, trial.Finding{Rule: alarm.rule, What: fmt.Sprintf("%s.log, line %d: %.300s", peer, n, line)})
			}
		}
	}
	return lines.Err()
}
