//go:build unix

package integration

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestAFaultyPeerHandsOverAndExitsOnSIGTERM(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{faulty: true})
	c.whole(nil)
	leader, _ := c.responsible("any")
	c.must(leader.Signal(syscall.SIGTERM))
	c.must(leader.Wait(c.ctx))
	if !c.logged(leader, "handing over responsibility") {
		t.Error("the peer exited without a hand-over")
	}
}

func TestAnUpdateWaitsForASlowOrStuckFsync(t *testing.T) {
	t.Parallel()
	const delay = 200 * time.Millisecond
	c := start(t, 1, options{faulty: true})
	p := c.Peers()[0]
	cl := c.client(p)

	c.must(p.Order(faults.Order{SyncDelay: delay}))
	began := time.Now()
	_, err := cl.Append(c.ctx, "doc", []byte("slow"))
	if c.must(err); time.Since(began) < delay {
		t.Error("an update was acknowledged before its fsync could end")
	}

	c.must(p.Order(faults.Order{SyncStuck: true}))
	ctx, cancel := context.WithTimeout(c.ctx, delay)
	defer cancel()
	if _, err := cl.Append(ctx, "doc", []byte("stuck")); err == nil {
		t.Error("an update was acknowledged on a stuck disk")
	}

	c.must(p.Order(faults.Order{}))
	_, err = cl.Append(c.ctx, "doc", []byte("free"))
	c.must(err)
}

func TestAFaultyPeerWithAStuckDiskExitsWhenItsInputEnds(t *testing.T) {
	t.Parallel()
	c := start(t, 1, options{faulty: true})
	p := c.Peers()[0]
	rig.Kill(p)
	order, err := json.Marshal(faults.Order{SyncStuck: true})
	c.must(err)
	orphan := exec.CommandContext(c.ctx, os.Args[0], faultyPeer, "--data", p.Dir)
	orphan.Stdin = strings.NewReader(string(order))
	if output, err := orphan.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}
