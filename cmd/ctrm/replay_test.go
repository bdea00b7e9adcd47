package main

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
)

// generate returns a trace in which most characters lie beyond U+FFFF, and the
// text with which it ends.
func generate(t *testing.T, start string, transactions int) (file, end string) {
	t.Helper()
	random := rand.New(rand.NewPCG(1, 2))
	alphabet := []rune("aé\n\"語🦀𝄞😀𐍈\U0010FFFF")
	text := []rune(start)
	txns := make([]map[string]any, transactions)
	for i := range txns {
		splices := [][3]any{}
		for range random.IntN(4) {
			position := random.IntN(len(text) + 1)
			deleted := random.IntN(min(3, len(text)-position) + 1)
			inserted := make([]rune, random.IntN(6))
			for j := range inserted {
				inserted[j] = alphabet[random.IntN(len(alphabet))]
			}
			text = slices.Replace(text, position, position+deleted, inserted...)
			splices = append(splices, [3]any{position, deleted, string(inserted)})
		}
		txns[i] = map[string]any{"time": i, "patches": splices}
	}
	raw, err := json.MarshalIndent(map[string]any{"startContent": start, "endContent": string(text), "txns": txns}, "", " ")
	if err != nil {
		t.Fatal(err)
	}
	return string(raw), string(text)
}

// holds checks the document on every peer.
func holds(t *testing.T, name, content string, timestamp int) {
	t.Helper()
	for _, peer := range shared.cluster.Peers() {
		u := userOf(t, peer.URL())
		u.prints(content, "get", name)
		u.prints(fmt.Sprintf("%s\ttext\t%d\n", name, timestamp), "list", name)
	}
}

func TestReplayCountsPositionsInCodePoints(t *testing.T) {
	u := online(t)
	name := u.doc()
	file, end := generate(t, "", 2000)
	code, stdout, stderr := u.run("replay", u.file(file), "--doc", name, "--batch", "70")
	if code != exitOK || !strings.Contains(stdout, "Replayed 2000 transactions") {
		t.Fatalf("exit %d\n%s%s", code, stdout, stderr)
	}
	if strings.Count(stderr, "\n") != 4 || !strings.HasSuffix(stderr, "100% (2000/2000)\n") {
		t.Errorf("the progress is %q; want a line for each quarter", stderr)
	}
	holds(t, name, end, 2000)
}

func TestReplaySpendsOneTimestampOnTheStartContent(t *testing.T) {
	u := online(t)
	name := u.doc()
	file, end := generate(t, "🦀 start", 20)
	u.piping(utf16(t, strings.ReplaceAll(file, "\n", "\r\n"))).succeeds("replay", "-", "--doc", name)
	holds(t, name, end, 21)
}

func TestReplayRefusesADocumentButNotADeletedName(t *testing.T) {
	u := online(t)
	file, end := generate(t, "", 10)
	for _, kind := range []string{"log", "text"} {
		name := u.doc()
		u.succeeds("append", name, "[]", "--type", kind)
		u.piping(file).exits(exitFailure, "first run: ctrm delete "+name, "replay", "-", "--doc", name)
		u.succeeds("delete", name)
		if out := u.piping(file).succeeds("replay", "-", "--doc", name, "--batch", "3", "--json"); !strings.Contains(out, `"transactions":10,"first":2,"last":11`) {
			t.Errorf("got %s", out)
		}
		holds(t, name, end, 11)
	}
}

func TestReplayFailsUnlessTheDocumentEqualsEndContent(t *testing.T) {
	u := online(t).piping(`{"endContent":"🦀 abd","txns":[{"patches":[[0,0,"🦀 abc"]]}]}`)
	u.exits(exitFailure, "first at position 4", "replay", "-", "--doc", u.doc())
	u.exits(exitFailure, `{"code":"mismatch"`, "replay", "-", "--doc", u.doc(), "--json")
}

func TestBrokenTraceSendsNothing(t *testing.T) {
	u := online(t)
	name := u.doc()
	path := u.file(`{"endContent":"","txns":[{"patches":[[0,0,"a"]]},{"patches":[[5,0,"b"]]}]}`)
	u.exits(exitFailure, path+": transaction 2 ", "replay", path, "--doc", name, "--batch", "1")
	u.exits(exitFailure, "not_found", "get", name)
}

func TestReplayOfRealEditingSessions(t *testing.T) {
	const folder = "../../../shared/traces/"
	if _, err := os.Stat(folder); err != nil {
		t.Skipf("the public editing traces are not beside the repository: %v", err)
	}
	for _, session := range []string{"sveltecomponent", "friendsforever_flat", "json-crdt-patch"} {
		t.Run(session, func(t *testing.T) {
			path := folder + session + ".json.gz"
			f, err := os.Open(path)
			if err != nil {
				t.Fatal(err)
			}
			defer f.Close()
			unzipped, err := gzip.NewReader(f)
			if err != nil {
				t.Fatal(err)
			}
			var want struct {
				EndContent string
				Txns       []struct{}
			}
			if err := json.NewDecoder(unzipped).Decode(&want); err != nil {
				t.Fatal(err)
			}
			u := online(t)
			name := u.doc()
			u.succeeds("replay", path, "--doc", name)
			holds(t, name, want.EndContent, len(want.Txns))
		})
	}
}
