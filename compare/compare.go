// Package compare runs the experiments of "ctrm compare": CTRM against the
// hash-key adaptive protocol, BRK, UMS and the protocol as its paper prints it,
// in a simulator and on live peers. It knows nothing of flags or terminals.
package compare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/report"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/suites"
	"github.com/ctrm-project/ctrm/internal/peer"
)

// Suites returns the names of the suites, in the order in which they run.
func Suites() []string { return []string{"ctrm", "adaptive", "churn", "placement", "calibration"} }

// Config describes a comparison. A setting that is nil leaves each experiment
// its own, and an experiment ignores one that it varies or has no use for.
type Config struct {
	// Suites names the suites to run; none means all.
	Suites []string
	// Out is the directory for results.csv and report.html.
	Out string
	// Quick runs every experiment smaller.
	Quick bool
	// Seed decides the simulated rows.
	Seed uint64

	// Peers is the size of the network, or the largest where that is varied:
	// from 4 to 10,000. The churn suite uses at most 500, and live networks 64.
	Peers *int
	// Replicas is the number of replicas of a document, from 1 to 15.
	Replicas *int
	// Churn is the departures per second in the whole network, from 0 to 100.
	Churn *float64
	// Latency is the mean one-way delay of a message, from 1 to 300 ms.
	Latency *time.Duration
	// FailRate is the share of departures that are failures, from 0 to 1.
	FailRate *float64

	// Progress, if set, is told how many of a step's jobs are done, one call at
	// a time.
	Progress func(step string, done, total int)
	// Summary, if set, receives a table of the main figures.
	Summary io.Writer
}

// Check says what is wrong with the configuration, if anything.
func (c Config) Check() error {
	for _, name := range c.Suites {
		if !slices.Contains(Suites(), name) {
			return fmt.Errorf("there is no suite %q; choose from %s", name, strings.Join(Suites(), ", "))
		}
	}
	if c.Out == "" {
		return errors.New("no directory is named for the results")
	}
	return cmp.Or(
		within("the number of peers", c.Peers, 4, 10_000),
		within("the number of replicas", c.Replicas, 1, peer.MaxReplicas),
		within("the churn", c.Churn, 0, 100),
		// Beyond this a lookup's queries outlast the second that they are given.
		within("the latency", c.Latency, time.Millisecond, 300*time.Millisecond),
		within("the fail rate", c.FailRate, 0, 1),
	)
}

func within[T cmp.Ordered](what string, setting *T, least, most T) error {
	if setting == nil || least <= *setting && *setting <= most {
		return nil
	}
	return fmt.Errorf("%s is %v; give one from %v to %v", what, *setting, least, most)
}

// Run runs the suites and writes their results. If a suite fails or ctx ends, it
// still writes those of the suites that have finished.
func Run(ctx context.Context, c Config) error {
	if err := c.Check(); err != nil {
		return err
	}
	if err := checkWritable(c.Out); err != nil {
		return fmt.Errorf("the results could not be written: %w", err)
	}
	env := &suites.Env{Progress: c.Progress, Options: suites.Options{
		Quick: c.Quick, Seed: c.Seed, Peers: c.Peers, Replicas: c.Replicas, Churn: c.Churn, Latency: c.Latency, FailRate: c.FailRate,
	}}
	r := results.Report{
		Command: c.command(), Method: method,
		Machine: fmt.Sprintf("%d processors, %s/%s, %s", runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, runtime.Version()),
	}
	began := time.Now()
	var failure error
	for _, name := range Suites() {
		if len(c.Suites) > 0 && !slices.Contains(c.Suites, name) {
			continue
		}
		experiments, err := suites.Named(name)(ctx, env)
		if err != nil {
			failure = fmt.Errorf("suite %s: %w", name, err)
			break
		}
		r.Experiments = append(r.Experiments, experiments...)
	}
	if len(r.Experiments) == 0 {
		return failure
	}
	r.Elapsed = time.Since(began)
	if err := report.Write(c.Out, r); err != nil {
		return errors.Join(failure, err)
	}
	if failure != nil {
		return fmt.Errorf("%w; %s has the results of the suites before it", failure, c.Out)
	}
	if c.Summary == nil {
		return nil
	}
	return report.Summary(c.Summary, r)
}

// checkWritable finds a bad directory before minutes of work, not after.
func checkWritable(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, ".probe-")
	if err != nil {
		return err
	}
	return errors.Join(f.Close(), os.Remove(f.Name()))
}

// command returns the command line that repeats the comparison.
func (c Config) command() string {
	line := strings.Join(append([]string{"ctrm compare"}, c.Suites...), " ") + fmt.Sprint(" --out DIR --seed ", c.Seed)
	if c.Quick {
		line += " --quick"
	}
	return line + flag("peers", c.Peers) + flag("replicas", c.Replicas) + flag("churn", c.Churn) + flag("latency", c.Latency) + flag("fail-rate", c.FailRate)
}

func flag[T any](name string, setting *T) string {
	if setting == nil {
		return ""
	}
	return fmt.Sprintf(" --%s %v", name, *setting)
}

const method = `Every figure is counted from messages and outcomes. In one experiment all protocols meet the same peers, links, departures and requests.

A message is one request, reply or notice from one peer to another, those of lookups included. It is foreground if an update or a read caused it, and background otherwise. Opening connections and streams is not counted, and takes no simulated time. A cold request starts with an empty location cache; a warm one repeats it from the same peer.

Live rows come from real peers in one process, over go-libp2p-kad-dht on loopback with injected latency. Simulated rows come from a seeded discrete-event simulator with Kademlia routing tables, whose lookups follow that library: ten queries at once until the nearest three have answered, and then a query to each of the nearest twenty. A simulated peer knows its twenty nearest neighbours, and learns of a failure among them after a second. A link has a latency and a bandwidth, but no queue.

The baselines run the same code in both modes. Simulated CTRM is a model of the product's messages, timers and retries, which drives its real state machine and placement rules and starts from settled groups. In the largest networks only the groups that own a measured document are run. A normal departure is "ctrm leave". The calibration suite holds the simulator against live peers, without churn.`
