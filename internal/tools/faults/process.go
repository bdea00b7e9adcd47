package faults

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Order is the whole of the faults that a process is to have from now on.
type Order struct {
	Hold  []string
	Delay time.Duration
	// CrashAt makes the process kill itself when it reaches the step.
	CrashAt state.Step
	Disk    *DiskFault
	// SyncDelay is added to every fsync of the store.
	SyncDelay time.Duration
	// SyncStuck makes every fsync of the store hang until an order without it.
	SyncStuck bool
}

// shortTail makes a member that was away for a moment need a snapshot.
var shortTail = group.LogTail{Entries: 64, Bytes: 1 << 20}

// Serve runs a peer as "ctrm serve" does with the same arguments, and with a
// --day of another length if asked. It obeys the orders that come as JSON on its
// input, and confirms each with a line of output. The first order must come
// before the peer starts.
//
// SIGINT and SIGTERM stop the peer gracefully, with its faults still in force,
// and a second signal ends the process at once. The end of the input stops it
// too and frees its disk, so it never outlives its parent.
func Serve(args []string, orders io.Reader, confirmations io.Writer) error {
	var cfg peer.Config
	flags := flag.NewFlagSet("peer", flag.ContinueOnError)
	flags.StringVar(&cfg.Dir, "data", "", "")
	flags.StringVar(&cfg.Listen, "listen", "", "")
	flags.StringVar(&cfg.HTTP, "http", "", "")
	flags.StringVar(&cfg.KeyFile, "key-file", "", "")
	flags.DurationVar(&cfg.ReplaceAfter, "replace-after", 0, "")
	flags.Int64Var(&cfg.Capacity, "capacity", 0, "")
	flags.StringVar(&cfg.Zone, "zone", "", "")
	day := flags.Duration("day", 0, "")
	flags.Func("join", "", func(addr string) error {
		cfg.Join = append(cfg.Join, addr)
		return nil
	})
	err := flags.Parse(args)
	if err == nil {
		cfg.Logger, err = zap.NewDevelopment(zap.IncreaseLevel(zap.InfoLevel), zap.AddStacktrace(zap.PanicLevel), zap.WithCaller(false))
	}
	if err != nil {
		return err
	}

	parent, orphaned := context.WithCancel(context.Background())
	defer orphaned()
	ctx, restoreSignals := signal.NotifyContext(parent, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, restoreSignals)

	var links Links
	var disk disk
	var crashAt atomic.Value
	cfg.Hooks = peer.Hooks{FS: disk.fs(parent), LogTail: shortTail, Day: *day, AuditEvery: 2 * time.Second, WrapLink: links.Wrap, OnStep: func(step state.Step) {
		if crashAt.Load() == step {
			crash(step)
		}
	}}
	decoder := json.NewDecoder(orders)
	obey := func() error {
		var order Order
		if err := decoder.Decode(&order); err != nil {
			return err
		}
		links.Set(order.Hold, order.Delay)
		crashAt.Store(order.CrashAt)
		disk.obey(order)
		_, err := fmt.Fprintln(confirmations, "ok")
		return err
	}
	if err := obey(); err != nil {
		return fmt.Errorf("read the first order: %w", err)
	}
	go func() { // ends with the process, since a read of its input cannot be cancelled
		defer orphaned()
		for obey() == nil {
			continue
		}
	}()
	p, err := peer.Start(ctx, cfg)
	if err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	select {
	case <-ctx.Done():
	case <-p.Done():
	}
	return p.Close()
}

// Crashed starts the line that a process logs as it obeys CrashAt.
const Crashed = "crashing at step"

func crash(step state.Step) {
	fmt.Fprintln(os.Stderr, Crashed, step)
	self, err := os.FindProcess(os.Getpid())
	if err = errors.Join(err, self.Kill()); err != nil {
		panic(err)
	}
	select {}
}
