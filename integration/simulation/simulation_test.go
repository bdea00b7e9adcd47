package simulation

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"go.uber.org/zap/zapcore"
)

const (
	// longRun is the number of seeds from which every goal must be reached.
	longRun = 200
	// maxFindings keeps one cause with many effects from burying the schedule.
	maxFindings = 10
)

// request is what the environment asks for.
type request struct {
	first, seeds uint64
	// logs is set if the journal is to be printed as it goes, with the peers' logs.
	logs *zapcore.Level
}

func readRequest(getenv func(string) string, short bool) (r request, err error) {
	r = request{first: 1, seeds: 5}
	if short {
		r.seeds = 2
	}
	if text := getenv("CTRM_SEEDS"); text != "" {
		if r.seeds, err = strconv.ParseUint(text, 10, 64); err != nil || r.seeds == 0 {
			return r, fmt.Errorf("CTRM_SEEDS is %q; give the number of seeds to run, 1 or more", text)
		}
	}
	if text := getenv("CTRM_FIRST_SEED"); text != "" {
		if r.first, err = strconv.ParseUint(text, 10, 64); err != nil || r.first > math.MaxUint64-(r.seeds-1) {
			return r, fmt.Errorf("CTRM_FIRST_SEED is %q; give a whole number from 0 to %d", text, math.MaxUint64-(r.seeds-1))
		}
	}
	if text := getenv("CTRM_LOGS"); text != "" {
		level, err := zapcore.ParseLevel(text)
		if err != nil {
			return r, fmt.Errorf("CTRM_LOGS is %q; choose debug, info, warn or error", text)
		}
		r.logs = &level
	}
	return r, nil
}

func TestSeeds(t *testing.T) {
	r, err := readRequest(os.Getenv, testing.Short())
	if err != nil {
		t.Fatal(err)
	}
	// One processor is the fastest, since peers mostly wake each other, and it leaves
	// the runtime the fewest choices. The collector runs between seeds, or when it must.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	if os.Getenv("GOMEMLIMIT") == "" {
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(768 << 20))
	}

	totals, ran := map[string]int{}, 0
	for i := range r.seeds {
		seed := r.first + i
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			ran++
			for goal, n := range runSeed(t, seed, r.logs).Reached {
				totals[goal] += n
			}
		})
	}
	var table strings.Builder
	for _, goal := range Goals() {
		fmt.Fprintf(&table, "\n%10d  %s", totals[goal], goal)
		if totals[goal] == 0 && ran >= longRun {
			t.Errorf("%d seeds never reached this: %s", ran, goal)
		}
	}
	t.Logf("%d seeds reached:%s", ran, &table)
}

func runSeed(t *testing.T, seed uint64, logs *zapcore.Level) (result Result) {
	plan, journal := Draw(seed), &bytes.Buffer{}
	rerun := fmt.Sprintf("CTRM_SEEDS=1 CTRM_FIRST_SEED=%d CTRM_LOGS=info go test -v -run TestSeeds ./integration/simulation", seed)
	// The command plant builds this test its own way, and knows how to do so again.
	rerun = cmp.Or(os.Getenv("CTRM_RERUN"), rerun)
	options := Options{Journal: journal, LogLevel: zapcore.ErrorLevel}
	if logs != nil {
		options = Options{Journal: os.Stdout, LogLevel: *logs}
		fmt.Print(plan)
	}
	var dog watchdog
	defer dog.watch(fmt.Sprintf("seed %d:\n%s%s", seed, plan, rerun))()

	if os.Getenv("GOGC") != "off" { // a collection leaves the heap different each time
		collectWithDeepStacks()
	}
	cryptotest.SetGlobalRandom(t, seed)
	synctest.Test(t, func(*testing.T) {
		defer dog.feed()()
		result = plan.Run(options)
		time.Sleep(time.Minute) // for the timers that libraries leave behind
	})
	t.Logf("history %s", result.History)
	for _, found := range result.Findings[:min(len(result.Findings), maxFindings)] {
		t.Errorf("broke the rule of %s: %s", found.Rule, found.What)
	}
	if t.Failed() && logs == nil {
		t.Logf("\n%swhat happened, in seconds from the first peer's start:\n%sto run it again, with the peers' logs:\n%s", plan, journal, rerun)
	}
	return result
}

// collectWithDeepStacks collects the last seed's garbage. The runtime starts each
// goroutine with the mean stack size that its last collection saw, and growing the
// stacks of the peers' many short goroutines would take a tenth of the time.
func collectWithDeepStacks() {
	var parked, done sync.WaitGroup
	release := make(chan struct{})
	for range 100 {
		parked.Add(1)
		done.Go(func() {
			var ballast [6 << 10]byte
			parked.Done()
			<-release
			runtime.KeepAlive(&ballast)
		})
	}
	parked.Wait()
	runtime.GC()
	close(release)
	done.Wait()
}
