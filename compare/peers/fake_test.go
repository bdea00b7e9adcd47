//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"
)

// asServer makes the test binary listen on loopback until it is killed.
const asServer = "as-server"

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == asServer {
		listener, err := net.Listen("tcp", os.Args[2])
		if err == nil {
			_, err = listener.Accept()
		}
		fmt.Println("giving up:", err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// fake is a system whose processes only listen, and whose data is in the test.
type fake struct {
	fleet *fleet
	// spoil, if set, decides what becomes of an update: what is stored, and
	// what the writer is told.
	spoil func(update) ([]update, error)

	mu     sync.Mutex
	stored []update
}

func (k *fake) start(_ context.Context, f *fleet, _ usage) (cluster, error) {
	k.fleet, k.stored = f, nil
	addresses, err := f.reserve()
	for _, address := range addresses {
		err = errors.Join(err, f.add(asServer, address))
	}
	return k, err
}

func (k *fake) leader(context.Context) (int, error) { return 1, k.fleet.checkLoopback() }
func (k *fake) dial(...int) (session, error)        { return k, nil }
func (k *fake) close()                              {}

func (k *fake) append(_ context.Context, u update) (err error) {
	kept := []update{u}
	if k.spoil != nil {
		kept, err = k.spoil(u)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stored = append(k.stored, kept...)
	return err
}

func (k *fake) fill(ctx context.Context, updates []update) (err error) {
	for _, u := range updates {
		err = errors.Join(err, k.append(ctx, u))
	}
	return err
}

func (k *fake) all() []update {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stored
}

func (k *fake) latest(context.Context, int) (uint64, error) { return 1, nil }

func (k *fake) watch(ctx context.Context, _ int, deliver func([]byte)) error {
	for seen := 0; ; {
		for _, u := range k.all()[seen:] {
			deliver(u.patch)
			seen++
		}
		if err := sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
}

func (k *fake) readers() []reader {
	return []reader{{"memory", func(_ context.Context, _, _ int, deliver func([]byte)) error {
		for _, u := range k.all() {
			deliver(u.patch)
		}
		return nil
	}}}
}

func (k *fake) scan(_ context.Context, visit func(int, []byte) error) error {
	for _, u := range k.all() {
		if err := visit(u.document, u.patch); err != nil {
			return err
		}
	}
	return nil
}

// run runs one short round of an experiment, with the fake in CTRM's place, and
// checks that nothing is left of it.
func (k *fake) run(t *testing.T, name string) (out string, err error) {
	t.Helper()
	data, out := t.TempDir(), t.TempDir()
	o := mustParse(t, "--experiments", name, "--rounds", "1", "--duration", "40ms", "--patches", "1500", "--scale-documents", "5",
		"--ctrm", os.Args[0], "--data", data, "--out", out)
	o.systems = []system{{name: "ctrm", routes: true, start: k.start}}
	err = run(t.Context(), o, io.Discard, io.Discard)
	if left, err := os.ReadDir(data); err != nil || len(left) > 0 {
		t.Errorf("the run left %v, %v", left, err)
	}
	if k.fleet != nil && slices.ContainsFunc(k.fleet.members, func(m *member) bool { return m.cmd.ProcessState == nil }) {
		t.Error("a process outlived the run")
	}
	return out, err
}

func mustParse(t *testing.T, args ...string) options {
	t.Helper()
	o, err := parse(args, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	return o
}
