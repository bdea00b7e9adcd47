package devcluster

import (
	"net"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm"
)

const anyPort = "127.0.0.1:0"

func start(t *testing.T, cfg Config) *Cluster {
	t.Helper()
	cfg.HTTP = anyPort
	c, err := Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func TestKeptClusterRestartsWithItsDocumentsAndCanGrow(t *testing.T) {
	dir := t.TempDir()
	for i, run := range []struct{ asked, want int }{{1, 1}, {4, 4}, {0, 4}} {
		c := start(t, Config{Dir: dir, Peers: run.asked})
		if len(c.Peers()) != run.want {
			t.Fatalf("run %d has %d peers, want %d", i+1, len(c.Peers()), run.want)
		}
		commit, err := c.Peers()[run.want-1].Client().Append(t.Context(), "a", []byte("x"))
		if err != nil || commit.Last != uint64(i+1) {
			t.Fatalf("run %d: got %+v, %v", i+1, commit, err)
		}
		if err := c.Close(); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := Start(t.Context(), Config{Dir: dir, Peers: 2, HTTP: anyPort}); err == nil || !strings.Contains(err.Error(), "run all 4") {
		t.Errorf("with fewer peers: %v", err)
	}
}

func TestClusterIsDoneWhenAPeerStops(t *testing.T) {
	c := start(t, Config{Peers: 2})
	select {
	case <-c.Done():
		t.Fatal("done while every peer runs")
	default:
	}
	if err := c.Peers()[1].Close(); err != nil {
		t.Fatal(err)
	}
	<-c.Done()
}

func TestDirectoryOfASinglePeerIsRefused(t *testing.T) {
	dir := t.TempDir()
	if _, err := ctrm.Init(dir, ctrm.InitOptions{}); err != nil {
		t.Fatal(err)
	}
	if _, err := Start(t.Context(), Config{Dir: dir, HTTP: anyPort}); err == nil || !strings.Contains(err.Error(), "ctrm serve") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyLaterPeersMoveOffATakenPort(t *testing.T) {
	taken, err := net.Listen("tcp", anyPort)
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	before := "127.0.0.1:" + strconv.Itoa(taken.Addr().(*net.TCPAddr).Port-1)
	if got := httpAddress(before, 1); got != anyPort {
		t.Errorf("the second peer gets %s", got)
	}

	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	if _, err := Start(t.Context(), Config{HTTP: taken.Addr().String()}); err == nil || !strings.Contains(err.Error(), taken.Addr().String()) {
		t.Errorf("the first peer: %v", err)
	}
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("the failed start left %v, %v", left, err)
	}
}
