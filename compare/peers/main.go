// Command peers measures CTRM against NATS JetStream and etcd, each as three
// processes on loopback. It is a module of its own, which keeps the rivals out
// of CTRM's dependencies.
//
// It owns the processes, the experiments and the targets. It knows each system
// only by its command line and its Go client.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

// options are the flags.
type options struct {
	out, data, ctrm, cpuProfile string
	systems                     []system
	experiments                 []experiment
	rounds                      int
	duration                    time.Duration
	connections                 int
	patches, scaleDocuments     int
}

func main() {
	opts, err := parse(os.Args[1:], os.Stdout)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "peers: %v\nSee --help.\n", err)
		os.Exit(2)
	}
	// With SIGPIPE caught, a reader that leaves does not cut the clean-up short.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err = run(ctx, opts, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func parse(args []string, help io.Writer) (o options, err error) {
	systemName := func(s system) string { return s.name }
	experimentName := func(e experiment) string { return e.name }
	usual := slices.DeleteFunc(slices.Clone(experiments), func(e experiment) bool { return e.optional })
	optional := slices.DeleteFunc(slices.Clone(experiments), func(e experiment) bool { return !e.optional })

	flags := flag.NewFlagSet("peers", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&o.out, "out", "", "write results.csv and report.html into `DIR`; without it the results are only printed")
	chosenSystems := flags.String("systems", names(systems, systemName), "the `LIST` of systems to run")
	chosenExperiments := flags.String("experiments", names(usual, experimentName), "the `LIST` of experiments to run; there are also "+names(optional, experimentName))
	flags.IntVar(&o.rounds, "rounds", 3, "report the median of `N` rounds")
	flags.DurationVar(&o.duration, "duration", 2*time.Second, "how long each measurement lasts, after its warm-up")
	flags.IntVar(&o.connections, "connections", 1, "spread a rival's writers and readers over `N` connections")
	flags.IntVar(&o.patches, "patches", 250_000, "store `N` patches in catch-up and disk")
	flags.IntVar(&o.scaleDocuments, "scale-documents", 100_000, "run scale with `N` documents and with ten times as many")
	flags.StringVar(&o.data, "data", "", "keep the temporary data under `DIR`, on the disk to be measured (default $TMPDIR)")
	flags.StringVar(&o.ctrm, "ctrm", "", "run the ctrm binary at `PATH`, and build none")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile of this program, and so of the clients, to `FILE`")
	if err = flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(help, "Usage: go run -C compare/peers . [flags]\nRelative paths start at compare/peers.")
		flags.SetOutput(help)
		flags.PrintDefaults()
	}
	switch {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; separate the items of a list by commas", flags.Arg(0))
	case o.duration <= 0 || o.duration > 10*time.Minute:
		return o, errors.New("give a positive --duration of at most 10m")
	}
	if err := errors.Join(
		within("rounds", o.rounds, 100), within("connections", o.connections, manyWriters),
		within("patches", o.patches, 5_000_000), within("scale-documents", o.scaleDocuments, 1_000_000),
	); err != nil {
		return o, err
	}
	if o.systems, err = choose("system", *chosenSystems, systems, systemName); err != nil {
		return o, err
	}
	if o.experiments, err = choose("experiment", *chosenExperiments, experiments, experimentName); err != nil {
		return o, err
	}
	if len(schedule(o)) == 0 {
		return o, errors.New("none of these experiments applies to these systems; leave --systems out")
	}
	return o, nil
}

func within(name string, n, most int) error {
	if n < 1 || n > most {
		return fmt.Errorf("--%s is %d; give 1 to %d", name, n, most)
	}
	return nil
}

func names[T any](all []T, name func(T) string) string {
	list := make([]string, len(all))
	for i, item := range all {
		list[i] = name(item)
	}
	return strings.Join(list, ",")
}

// choose returns the items that a list names, each once, in the order of all.
func choose[T any](kind, list string, all []T, name func(T) string) ([]T, error) {
	wanted := strings.Split(strings.ReplaceAll(list, " ", ""), ",")
	for _, word := range wanted {
		if !slices.ContainsFunc(all, func(item T) bool { return name(item) == word }) {
			return nil, fmt.Errorf("there is no %s %q; choose from %s", kind, word, names(all, name))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool { return !slices.Contains(wanted, name(item)) }), nil
}
