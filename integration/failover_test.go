//go:build unix

package integration

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

func TestThirtyTwoWritersLoseNothingWhenTheResponsiblePeerIsKilled(t *testing.T) {
	c := start(t, 3, options{})
	load := c.load(workload.Config{Writers: 32, Documents: 1})
	c.must(load.Advance(c.ctx, 2000))
	leader, _ := c.responsible(workload.Document(0))
	rig.Kill(leader)
	c.must(load.Advance(c.ctx, 2000))
	c.restart(leader)
	c.must(load.Advance(c.ctx, 2000))
	c.finish(load)
}

func TestAPausedResponsiblePeerIsReplacedAndUnseatsNobodyOnWaking(t *testing.T) {
	c := start(t, 3, options{})
	load := c.load(workload.Config{Writers: 9, Documents: 2})
	paused, others := c.responsible(workload.Document(0))
	c.must(paused.Signal(syscall.SIGSTOP))
	c.must(load.Advance(c.ctx, 500))
	before, err := c.client(others...).Locate(c.ctx, "any")
	c.must(err)
	c.must(paused.Signal(syscall.SIGCONT))
	c.finish(load)
	if after, _ := c.responsible("any"); c.id(after) != before.Responsible {
		t.Errorf("responsibility moved to %s when %s woke", after.Name, paused.Name)
	}
}

// send makes one HTTP request, with no retry, and returns the problem's code.
func send(ctx context.Context, method, url, key, body string) (code string, err error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	if req.Close = true; key != "" {
		req.Header.Set("Idempotency-Key", key)
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	problem := struct{ Code string }{"ok"}
	if err == nil && resp.StatusCode >= 300 {
		err = json.Unmarshal(reply, &problem)
	}
	return problem.Code, err
}

// The paper aborts an update whose responsible peer fails in I3. Here it
// commits, because a majority holds it and the next responsible peer cannot
// tell whether the last one had already acknowledged it.
func TestResolveSettlesAnUpdateWhoseResponsiblePeerFailsInEachInterval(t *testing.T) {
	for _, interval := range []struct {
		name      string
		step      state.Step
		committed bool
	}{{"I1", state.Received, false}, {"I2", state.Logged, false}, {"I3", state.Published, true}, {"I4", state.Committed, true}} {
		t.Run(interval.name, func(t *testing.T) {
			c := start(t, 3, options{faulty: true})
			leader, others := c.responsible("doc")
			_, err := c.client(leader).Append(c.ctx, "doc", []byte("before"))
			c.must(err)
			for _, p := range others { // nothing may be left to replicate
				_, err = c.client(p).Get(c.ctx, "doc")
				c.must(err)
			}

			// The update enters at the responsible peer, so nobody retries it.
			c.must(leader.Order(faults.Order{CrashAt: interval.step}))
			if code, err := send(c.ctx, "POST", leader.URL()+"/v1/docs/doc/patches", "k", "in doubt"); err == nil {
				t.Fatalf("the requester got the answer %q", code)
			}
			c.crashed(leader, interval.step)

			want, patches := client.Resolution{}, "before after"
			if interval.committed {
				want, patches = client.Resolution{Committed: true, First: 2, Last: 2}, "before in doubt after"
			}
			survivors := c.client(others...)
			got, err := survivors.Resolve(c.ctx, "doc", "k")
			if c.must(err); got != want {
				t.Fatalf("resolved as %+v, want %+v", got, want)
			}
			_, err = survivors.Append(c.ctx, "doc", []byte("after"))
			c.must(err)

			// The answer is final, though the failed peer may still have the
			// update in its log.
			c.restart(leader)
			back := c.client(leader)
			if got, err := back.Resolve(c.ctx, "doc", "k"); got != want {
				t.Errorf("after the restart it resolved as %+v, %v", got, err)
			}
			retry, err := back.Append(c.ctx, "doc", []byte("in doubt"), client.Key("k"))
			if interval.committed && retry != (client.Commit{First: 2, Last: 2, Duplicate: true}) ||
				!interval.committed && !errors.Is(err, client.ErrAborted) {
				t.Errorf("a retry gave %+v, %v", retry, err)
			}
			page, err := back.Patches(c.ctx, "doc", 0)
			c.must(err)
			var stored []string
			for _, p := range page.Patches {
				stored = append(stored, string(p.Data))
			}
			if strings.Join(stored, " ") != patches || page.Timestamp != uint64(len(stored)) {
				t.Errorf("the document holds %q up to timestamp %d", stored, page.Timestamp)
			}
		})
	}
}

func TestWithoutAMajorityRequestsFailHonestlyAndServiceReturns(t *testing.T) {
	for _, survivorLeads := range []bool{true, false} {
		t.Run(map[bool]string{true: "the responsible peer is left", false: "a follower is left"}[survivorLeads], func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, options{})
			survivor, down := c.responsible("doc")
			if !survivorLeads {
				survivor, down[0] = down[0], survivor
			}
			cl := c.client(survivor)
			_, err := cl.Append(c.ctx, "doc", []byte(`[[0,0,"kept"]]`), client.OfType(client.Text))
			c.must(err)
			_, err = cl.Get(c.ctx, "doc")
			c.must(err)
			rig.Kill(down...)

			// The bound is part of the interface, not a target for speed.
			ctx, cancel := context.WithTimeout(c.ctx, api.FailoverWait*6/5)
			defer cancel()
			var wg sync.WaitGroup
			for _, route := range []string{
				"POST /v1/docs/other/patches", "POST /v1/docs/doc/updates/k/resolve", "GET /v1/docs/doc", "GET /v1/docs/missing",
				"GET /v1/docs/missing?stale=true", "GET /v1/docs/doc/patches", "GET /v1/docs/doc/watch", "GET /v1/docs", "GET /readyz",
			} {
				wg.Go(func() {
					method, path, _ := strings.Cut(route, " ")
					code, err := send(ctx, method, survivor.URL()+path, "", map[string]string{"POST": "x"}[method])
					if code != "unavailable" && (code != "outcome_unknown" || method == "GET") {
						t.Errorf("%s gave %q, %v", route, code, err)
					}
				})
			}
			wg.Go(func() {
				if _, err := c.ctrm(survivor, "get", "doc"); err == nil || !strings.Contains(err.Error(), "unavailable") {
					t.Errorf("ctrm get gave %v", err)
				}
			})
			if doc, err := cl.Get(c.ctx, "doc", client.Stale()); string(doc.Content) != "kept" {
				t.Errorf("a stale read gave %+v, %v", doc, err)
			}
			if _, err := c.ctrm(survivor, "status"); err != nil {
				t.Error(err)
			}
			wg.Wait()

			c.must(down[0].Start())
			if commit, err := cl.Append(c.ctx, "doc", []byte(`[[4,0,"!"]]`)); commit.First != 2 {
				t.Errorf("with a majority back, an update gave %+v, %v", commit, err)
			}
		})
	}
}
