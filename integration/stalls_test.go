//go:build unix

package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// slowSync is the fsync of a disk that is overloaded, and still works.
const slowSync = 400 * time.Millisecond

func (c *cluster) order(order faults.Order, peers ...*rig.Peer) {
	c.t.Helper()
	for _, p := range peers {
		c.must(p.Order(order))
	}
}

// deafen holds all that the others send to a peer, and nothing that it sends.
func (c *cluster) deafen(p *rig.Peer, others []*rig.Peer) {
	c.t.Helper()
	c.order(faults.Order{Hold: []string{c.id(p)}}, others...)
}

// awaitSuccessor waits until the others name one of themselves as responsible.
func (c *cluster) awaitSuccessor(others []*rig.Peer) {
	c.t.Helper()
	cl := c.client(others...)
	c.until(func() error {
		group, err := cl.Locate(c.ctx, "any")
		if err == nil && !slices.Contains(others, c.byID(group.Responsible)) {
			err = fmt.Errorf("%q is still responsible", group.Responsible)
		}
		return err
	})
}

// readiness returns the status of a peer's /readyz, and the reason for it.
func (c *cluster) readiness(p *rig.Peer) (status int, reason string, err error) {
	req, err := http.NewRequestWithContext(c.ctx, http.MethodGet, p.URL()+"/readyz", nil)
	if err != nil {
		return 0, "", err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	var problem struct{ Detail string }
	err = json.NewDecoder(resp.Body).Decode(&problem)
	return resp.StatusCode, problem.Detail, err
}

// awaitStuckDisks waits until both forms of "ctrm status" at a peer show the
// given peers' disks as stuck, and no others.
func (c *cluster) awaitStuckDisks(at *rig.Peer, stuck ...*rig.Peer) {
	c.t.Helper()
	c.until(func() error {
		text, err := c.ctrm(at, "status")
		if err != nil {
			return err
		}
		encoded, err := c.ctrm(at, "status", "--json")
		if err != nil {
			return err
		}
		var found struct{ Peers []map[string]any }
		c.must(json.Unmarshal([]byte(encoded), &found))
		for _, p := range c.Running() {
			id, want := c.id(p), slices.Contains(stuck, p)
			row := regexp.MustCompile(`(?m)^Peer\s+` + id + `.*$`).FindString(text)
			if row == "" || strings.Contains(row, "disk stuck") != want {
				return fmt.Errorf("the row of %s should say that its disk is stuck: %v\n%s", id, want, text)
			}
			i := slices.IndexFunc(found.Peers, func(fields map[string]any) bool { return fields["peer"] == id })
			if i < 0 || (found.Peers[i]["disk_stuck"] == true) != want {
				return fmt.Errorf("%s should have disk_stuck %v:\n%s", id, want, encoded)
			}
		}
		return nil
	})
}

func TestAResponsiblePeerWhoseFsyncHangsIsReplacedAndSaysSo(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{faulty: true, timeout: time.Minute})
	c.whole(nil)
	load := c.load(brisk)
	stuck, others := c.responsible("any")
	c.order(faults.Order{SyncStuck: true}, stuck)

	c.awaitSuccessor(others)
	_, err := c.client(others...).Append(c.ctx, "doc", []byte("through the others"))
	c.must(err)
	c.until(func() error {
		code, err := send(c.ctx, "POST", stuck.URL()+"/v1/docs/doc/patches", "k", "through the stuck peer")
		if err == nil && code != "ok" {
			err = fmt.Errorf("an update at the stuck peer gave %q", code)
		}
		return err
	})
	c.must(load.Advance(c.ctx, 20))

	c.until(func() error {
		status, reason, err := c.readiness(stuck)
		if err == nil && (status != http.StatusServiceUnavailable || !strings.Contains(reason, "disk")) {
			err = fmt.Errorf("the stuck peer's /readyz gave %d %q", status, reason)
		}
		return err
	})
	c.awaitStuckDisks(others[0], stuck)
	c.awaitStuckDisks(stuck, stuck)

	c.order(faults.Order{}, stuck)
	c.must(stuck.WaitReady(c.ctx))
	c.awaitStuckDisks(others[0])
	c.whole(nil)

	// From here on, the group needs that disk for its majority.
	rig.Kill(others[0])
	c.finish(load)
	commit, err := c.client(stuck).Append(c.ctx, "doc", []byte("through the stuck peer"), client.Key("k"))
	if commit != (client.Commit{First: 2, Last: 2, Duplicate: true}) {
		t.Errorf("a repeat of the update at the stuck peer gave %+v, %v", commit, err)
	}
}

var tenureLine = regexp.MustCompile(`responsible for the group.*"term": (\d+)`)

// latestTerm returns the last term in which a peer became responsible. Terms
// count the elections that nobody won too, which ctrm_elections_total does not.
func (c *cluster) latestTerm() (latest int) {
	c.t.Helper()
	for _, p := range c.Peers() {
		log, err := os.ReadFile(p.LogFile())
		c.must(err)
		for _, match := range tenureLine.FindAllSubmatch(log, -1) {
			term, err := strconv.Atoi(string(match[1]))
			c.must(err)
			latest = max(latest, term)
		}
	}
	if latest == 0 {
		c.t.Fatalf("no log has a line like %s", tenureLine)
	}
	return latest
}

func TestWithSlowDisksAKilledResponsiblePeerIsReplacedInFewElections(t *testing.T) {
	t.Parallel()
	const rounds, fewElections = 3, 3
	c := start(t, 3, options{faulty: true, replaceAfter: time.Hour})
	load := c.load(brisk)
	for range rounds {
		c.whole(nil)
		c.order(faults.Order{SyncDelay: slowSync}, c.Peers()...)
		c.must(load.Advance(c.ctx, 2))
		leader, others := c.responsible("any")
		before := c.latestTerm()
		rig.Kill(leader)
		_, err := c.client(others...).Append(c.ctx, "doc", []byte("after"))
		c.must(err)
		c.must(load.Advance(c.ctx, 2))
		if elections := c.latestTerm() - before; elections > fewElections {
			t.Fatalf("it took %d elections to replace %s", elections, leader.Name)
		}
		c.order(faults.Order{}, c.Peers()...)
		c.restart(leader)
	}
	c.finish(load)
}

func TestAResponsiblePeerThatSendsButHearsNothingIsReplaced(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{faulty: true, timeout: time.Minute})
	c.whole(nil)
	load := c.load(brisk)
	deaf, others := c.responsible("any")
	c.deafen(deaf, others)

	_, err := c.client(others...).Append(c.ctx, "doc", []byte("unheard"))
	c.must(err)
	c.awaitSuccessor(others)
	c.must(load.Advance(c.ctx, 20))

	c.order(faults.Order{}, others...)
	c.must(deaf.WaitReady(c.ctx))
	c.whole(nil)
	c.finish(load)
}
