//go:build unix

package integration

import (
	"compress/gzip"
	"encoding/json"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestRealTracesReplayAndSurviveTheDeathOfEveryPeer(t *testing.T) {
	files, _ := filepath.Glob("../../shared/traces/*.json.gz")
	if len(files) == 0 {
		t.Skip("the public editing traces are not in ../shared/traces, beside the project")
	}
	replayAndKill(t, files)
}

func TestAGeneratedTraceBeyondTheBasicPlaneReplaysAndSurvives(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	alphabet := []rune("ab é\n中😀𝄞🇳🇴")
	var text []rune
	var txns []any
	for range 3000 {
		position := random.IntN(len(text) + 1)
		deleted := random.IntN(min(len(text)-position, 2) + 1)
		inserted := alphabet[random.IntN(len(alphabet)):]
		text = slices.Replace(text, position, position+deleted, inserted...)
		txns = append(txns, map[string]any{"patches": [][]any{{position, deleted, string(inserted)}}})
	}
	path := filepath.Join(t.TempDir(), "generated.json.gz")
	file, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	zipped := gzip.NewWriter(file)
	err = json.NewEncoder(zipped).Encode(map[string]any{"startContent": "", "endContent": string(text), "txns": txns})
	if err != nil || zipped.Close() != nil || file.Close() != nil {
		t.Fatal("could not write the trace", err)
	}
	replayAndKill(t, []string{path})
}

func replayAndKill(t *testing.T, files []string) {
	c := start(t, 3, options{})
	want := map[string]string{}
	for i, file := range files {
		path, err := filepath.Abs(file)
		c.must(err)
		name := filepath.Base(file)
		want[name] = endContent(c, path)
		_, err = c.ctrm(c.Peers()[i%3], "replay", path, "--doc", name)
		c.must(err)
	}
	everyPeerHoldsTheText := func() {
		t.Helper()
		for _, p := range c.Peers() {
			if groups, err := c.holds(p); groups != 1 {
				t.Fatalf("%s holds %d replicas: %v", p.Name, groups, err)
			}
			for name, text := range want {
				// The stale read comes from this peer's own replica.
				for _, args := range [][]string{{"get", name}, {"get", name, "--stale"}} {
					got, err := c.ctrm(p, args...)
					if c.must(err); got != text {
						t.Errorf("%v at %s gave %d bytes that differ from the trace's %d", args, p.Name, len(got), len(text))
					}
				}
			}
		}
	}
	everyPeerHoldsTheText()
	rig.Kill(c.Peers()...)
	c.restart(c.Peers()...)
	everyPeerHoldsTheText()
}

func endContent(c *cluster, path string) string {
	file, err := os.Open(path)
	c.must(err)
	defer file.Close()
	zipped, err := gzip.NewReader(file)
	c.must(err)
	var trace struct{ EndContent string }
	c.must(json.NewDecoder(zipped).Decode(&trace))
	return trace.EndContent
}
