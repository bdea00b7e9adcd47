package peer_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
)

func (c *cluster) refused(cfg peer.Config, want string) error {
	c.t.Helper()
	p, err := peer.Start(c.ctx, cfg)
	if err == nil {
		_ = p.Close()
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		c.t.Errorf("got %v, want an error with %q", err, want)
	}
	return err
}

func TestARestartNeedsOnlyTheDirectory(t *testing.T) {
	c := newCluster(t, 2, state.Settings{}, nil)
	n := c.nodes[1]
	c.put(n, "kept")
	id, url, addresses := n.ID(), n.URL(), n.Addresses()
	c.stop(n)
	n.cfg = peer.Config{Dir: n.cfg.Dir}
	c.start(n)
	if n.ID() != id || n.URL() != url || n.Addresses()[0] != addresses[0] || c.put(n, "more") != 2 {
		t.Fatalf("it came back as %s at %s and %s", n.ID(), n.URL(), n.Addresses())
	}
	for _, name := range []string{"cluster.key", "peer.state", "peer.state.copy"} {
		if info, err := os.Stat(filepath.Join(n.cfg.Dir, name)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestWhatCannotStartIsRefusedWithTheReasonAndHarmsNothing(t *testing.T) {
	c := newCluster(t, 1, state.Settings{}, nil)
	n := c.nodes[0]
	c.put(n, "kept")
	fresh := func() peer.Config {
		return peer.Config{
			Dir: filepath.Join(t.TempDir(), "new"), Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0",
			Join: []string{n.URL()}, KeyFile: datadir.ClusterKeyPath(n.cfg.Dir),
		}
	}
	otherKey, junk := filepath.Join(t.TempDir(), "other.key"), filepath.Join(t.TempDir(), "junk")
	c.must(errors.Join(os.WriteFile(otherKey, identity.NewSecret().Encode(), 0o600), os.WriteFile(junk, []byte("junk"), 0o600)))
	link := filepath.Join(t.TempDir(), "link")
	c.must(os.Symlink(n.cfg.Dir, link))
	for want, change := range map[string]func(*peer.Config){
		"in use by another peer":    func(cfg *peer.Config) { cfg.Dir = link },
		"not a CTRM data directory": func(cfg *peer.Config) { cfg.Dir = filepath.Dir(junk) },
		"pass --key-file":           func(cfg *peer.Config) { cfg.KeyFile = "" },
		"is not a key file":         func(cfg *peer.Config) { cfg.KeyFile = junk },
		"belongs to cluster":        func(cfg *peer.Config) { cfg.KeyFile = otherKey },
		"HTTP URL":                  func(cfg *peer.Config) { cfg.Join = []string{"ftp://localhost"} },
		"cannot serve HTTP":         func(cfg *peer.Config) { cfg.HTTP = n.cfg.HTTP },
		"cannot listen for peers":   func(cfg *peer.Config) { cfg.Listen = n.cfg.Listen },
		"cannot advertise":          func(cfg *peer.Config) { cfg.Advertise = "0.0.0.0:7500" },
		"--insecure":                func(cfg *peer.Config) { cfg.HTTP = "0.0.0.0:0" },
	} {
		cfg := fresh()
		change(&cfg)
		_ = c.refused(cfg, want)
	}
	lone := peer.Config{Dir: fresh().Dir}
	if _, err := os.Stat(lone.Dir); !errors.Is(c.refused(lone, "ctrm init"), peer.ErrNoCluster) || err == nil {
		t.Error("an empty directory without --join was not refused as such")
	}
	if _, err := peer.Init(n.cfg.Dir, state.Settings{}, nil); err == nil || !strings.Contains(err.Error(), "already holds") {
		t.Errorf("a second init gave %v", err)
	}

	c.stop(n)
	_ = c.refused(peer.Config{Dir: n.cfg.Dir, KeyFile: otherKey}, "use the right key")
	format := filepath.Join(n.cfg.Dir, "FORMAT")
	original, err := os.ReadFile(format)
	c.must(errors.Join(err, os.WriteFile(format, []byte("999\n"), 0o600)))
	_ = c.refused(n.cfg, "format version 999")
	c.must(os.WriteFile(format, original, 0o600))
	if c.start(n); c.put(n, "more") != 2 {
		t.Error("the document was lost")
	}
}
