// Plant measures the simulation. It builds it with one known fault at a time laid
// over the product's source, and reports how many seeds it took to catch each.
// It changes no file in the repository.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

const usage = `usage: go run ./integration/simulation/plant [flags] [FAULT...]

Plants each FAULT, or all, and runs seeds until one fails. The fault "nothing" runs
the product as it is, and expects every seed to pass.

faults: %s

`

// nothing is the control: a failure without a fault is the product's own.
var nothing = fault{name: "nothing"}

type options struct {
	first, seeds   uint64
	exact, verbose bool
	faults         []fault
}

func main() {
	o, err := parse(os.Args[1:], os.Stderr)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err == nil {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		err = o.run(ctx, os.Stdout)
		stop()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "plant:", err)
		os.Exit(1)
	}
}

func parse(args []string, help io.Writer) (o options, err error) {
	known := append(slices.Clone(faults), nothing)
	var names []string
	for _, f := range known {
		names = append(names, f.name)
	}
	flags := flag.NewFlagSet("plant", flag.ContinueOnError)
	flags.SetOutput(help)
	flags.Usage = func() {
		fmt.Fprintf(help, usage, strings.Join(names, ", "))
		flags.PrintDefaults()
	}
	flags.Uint64Var(&o.first, "first", 1, "the first seed")
	flags.Uint64Var(&o.seeds, "seeds", 500, "the most seeds to run for each fault")
	flags.BoolVar(&o.exact, "exact", false, "take the chance out of the Go runtime, so that a seed always has the same history")
	flags.BoolVar(&o.verbose, "v", false, "print each seed's history hash, and the whole report of one that fails")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if o.seeds == 0 || o.first > math.MaxUint64-(o.seeds-1) {
		return o, fmt.Errorf("there are not %d seeds from %d on; give -seeds 1 or more, and a smaller -first", o.seeds, o.first)
	}
	for _, name := range flags.Args() {
		i := slices.Index(names, name)
		if i < 0 {
			return o, fmt.Errorf("there is no fault %q; choose from %s, and put flags first", name, strings.Join(names, ", "))
		}
		o.faults = append(o.faults, known[i])
	}
	if o.faults == nil {
		o.faults = faults
	}
	return o, nil
}

func (o options) run(ctx context.Context, out io.Writer) error {
	var wrong []error
	for _, f := range o.faults {
		caught, err := o.hunt(ctx, f, out)
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", f.name, err)
		case caught && f.name == nothing.name:
			wrong = append(wrong, errors.New("a seed fails with nothing planted"))
		case !caught && f.name != nothing.name:
			wrong = append(wrong, fmt.Errorf("%s was not caught", f.name))
		}
	}
	return errors.Join(wrong...)
}

// hunt reports whether a seed fails with the fault planted.
func (o options) hunt(ctx context.Context, f fault, out io.Writer) (bool, error) {
	dir, err := os.MkdirTemp("", "ctrm-plant-")
	if err != nil {
		return false, err
	}
	defer os.RemoveAll(dir)
	program, err := build(ctx, dir, f, o.exact)
	if err != nil {
		return false, err
	}
	for i := range o.seeds {
		seed := o.first + i
		got, err := runSeed(ctx, program, f, seed, o.exact)
		if err != nil {
			return false, fmt.Errorf("seed %d: %w", seed, err)
		}
		if o.verbose {
			fmt.Fprintf(out, "seed %d: history %s\n%s", seed, got.history, got.report)
		}
		if got.broken != "" {
			fmt.Fprintf(out, "%s: failed after %d seeds, at seed %d: %s\n", f.name, i+1, seed, got.broken)
			return true, nil
		}
	}
	fmt.Fprintf(out, "%s: %d seeds passed\n", f.name, o.seeds)
	return false, nil
}
