package devcluster

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/gateway/console"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// fresh never reuses a connection, which a peer that stops may be closing.
var fresh = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func request(t *testing.T, method, url string, status int, phrase string, headers ...string) []byte {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	res, err := fresh.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode != status || !strings.Contains(string(body), phrase) {
		t.Fatalf("%s %s: got %d %.300s, %v; want %d with %q", method, url, res.StatusCode, body, err, status, phrase)
	}
	return body
}

// press presses a button at base, and returns the peers once none is changing.
func press(t *testing.T, c *Cluster, base, path string) []console.DevPeer {
	t.Helper()
	request(t, "POST", base+"/console/dev/peers"+path, http.StatusAccepted, "")
	changing := func(p console.DevPeer) bool { return p.State == console.Starting || p.State == console.Stopping }
	for deadline := time.Now().Add(time.Minute); slices.ContainsFunc(controls{c}.Peers(), changing); {
		if !notify.Sleep(t.Context(), 5*time.Millisecond, nil) || time.Now().After(deadline) {
			t.Fatalf("still changing: %+v", controls{c}.Peers())
		}
	}
	var reply struct{ Peers []console.DevPeer }
	if err := json.Unmarshal(request(t, "GET", base+"/console/dev/peers", http.StatusOK, ""), &reply); err != nil {
		t.Fatal(err)
	}
	return reply.Peers
}

func wantNextTimestamp(t *testing.T, c *Cluster, through int, want uint64) {
	t.Helper()
	if commit, err := c.Peers()[through].Client().Append(t.Context(), "a", []byte("x")); err != nil || commit.Last != want {
		t.Fatalf("got %+v, %v; want timestamp %d", commit, err, want)
	}
}

func wantRunning(t *testing.T, c *Cluster) {
	t.Helper()
	select {
	case <-c.Done():
		t.Fatal("a button has ended the cluster")
	default:
	}
}

func TestEveryPeerCanBeStoppedAndRestartedThroughOneAddress(t *testing.T) {
	c := start(t, Config{})
	before, base := controls{c}.Peers(), c.Peers()[0].URL()
	wantNextTimestamp(t, c, 0, 1)
	press(t, c, base, "/peer1/stop")
	wantNextTimestamp(t, c, 1, 2)
	press(t, c, base, "/peer2/stop")
	for _, p := range press(t, c, base, "/peer3/stop") {
		if p.State != console.Stopped || p.Error != "" {
			t.Fatalf("got %+v", p)
		}
		request(t, "GET", p.URL+"/v1/status", http.StatusServiceUnavailable, p.Name+" is not running")
		request(t, "GET", p.URL+"/", http.StatusOK, "<body data-dev>", "Accept", "text/html")
	}
	request(t, "POST", base+"/console/dev/peers", http.StatusBadRequest, "restart one first")

	request(t, "POST", base+"/console/dev/peers/peer3/restart", http.StatusAccepted, "")
	press(t, c, base, "/peer2/restart")
	wantNextTimestamp(t, c, 2, 3)
	if after := press(t, c, base, "/peer1/restart"); !slices.Equal(after, before) {
		t.Errorf("the peers were %+v, and are %+v", before, after)
	}
	request(t, "GET", base+"/v1/docs/a", http.StatusOK, `"timestamp":3`)
	wantRunning(t, c)
}

func TestAddedPeerServesIsAdmittedAndIsKept(t *testing.T) {
	dir := t.TempDir()
	c := start(t, Config{Dir: dir, Peers: 1})
	base := c.Peers()[0].URL()
	added := press(t, c, base, "")[1]
	wantNextTimestamp(t, c, 1, 1)
	request(t, "GET", base+"/v1/status", http.StatusOK, "", "Origin", added.URL)
	request(t, "GET", added.URL+"/v1/status", http.StatusOK, added.Peer, "Origin", base)

	// Close must not leave behind a peer that is just being added.
	request(t, "POST", base+"/console/dev/peers", http.StatusAccepted, "peer3")
	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	freed, err := net.Listen("tcp", strings.TrimPrefix(added.URL, "http://"))
	if err != nil {
		t.Fatalf("the address is still held: %v", err)
	}
	freed.Close()
	if again := start(t, Config{Dir: dir}).Peers(); len(again) < 2 || again[1].ID() != added.Peer {
		t.Errorf("the next run has %d peers, and not %s second", len(again), added.Peer)
	}
}

func TestButtonThatCannotWorkSaysWhyAndEndsNothing(t *testing.T) {
	c := start(t, Config{Peers: 1})
	base := c.Peers()[0].URL()
	request(t, "POST", base+"/console/dev/peers/peer9/stop", http.StatusBadRequest, "there is no peer")
	request(t, "POST", base+"/console/dev/peers/peer1/restart", http.StatusBadRequest, "peer1 is running")

	if err := os.WriteFile(c.peerDir(1), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if p := press(t, c, base, "")[1]; p.State != console.Stopped || !strings.Contains(p.Error, c.peerDir(1)) {
		t.Errorf("with a file in its directory's place: %+v", p)
	}
	if err := os.Remove(c.peerDir(1)); err != nil {
		t.Fatal(err)
	}
	if p := press(t, c, base, "/peer2/restart")[1]; p.State != console.Running || p.Error != "" {
		t.Errorf("at the second try: %+v", p)
	}
	wantRunning(t, c)
}
