package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/ctrm-project/ctrm/internal/api"
)

func utf16(t *testing.T, text string) string {
	t.Helper()
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return wide
}

func TestAppendKeepsLogPatchesByteForByte(t *testing.T) {
	u := online(t)
	name := u.doc()
	patches := []string{"\uFEFFmarked\r\n", "plain", "\xff\x00\x1b[2J", "piped\n", "dash", "argument"}
	u.prints("1\n", "append", name, "--file", u.file(patches[0]))
	u.prints("2\n", "append", name, patches[1])
	u.prints("3\n", "append", name, "--file", u.file(patches[2]))
	u.piping(patches[3]).prints("4\n", "append", name)
	u.piping(patches[4]).prints("5\n", "append", name, "-")
	u.with("CTRM_FILE", u.file("variable")).prints("6\n", "append", name, patches[5])

	var got []string
	for line := range strings.Lines(u.succeeds("log", name, "--json")) {
		var row struct{ Patch []byte }
		if err := json.Unmarshal([]byte(line), &row); err != nil {
			t.Fatal(err)
		}
		got = append(got, string(row.Patch))
	}
	if !slices.Equal(got, patches) {
		t.Errorf("got %q, want %q", got, patches)
	}
	u.exits(exitOK, "is a log at timestamp 6", "get", name)
}

func TestAppendDecodesTextAndJSONPatchesWithOrWithoutType(t *testing.T) {
	u := online(t)
	text, value := u.doc(), u.doc()
	u.succeeds("append", text, "--type", "text", "--file", u.file(utf16(t, "[[0,0,\"é🦀\"]]\r\n")))
	u.piping("\uFEFF[[2,0,\"!\"]]").succeeds("append", text)
	u.exits(exitFailure, "bad_patch: ", "append", text, "--file", u.file("[[0,0,\"caf\xe9\"]]"))
	u.prints("é🦀!", "get", text)
	u.prints("é🦀", "get", text, "--at", "1")

	u.succeeds("append", value, "--type", "json", `[{"op":"add","path":"/a","value":1}]`)
	u.succeeds("append", value, "--file", u.file(utf16(t, `[{"op":"replace","path":"/a","value":"ü"}]`)))
	u.prints(`{"a":"ü"}`, "get", value)
}

func TestAppendRefusesMissingEmptyAndOversizedInput(t *testing.T) {
	u := offline(t)
	u.exits(exitFailure, "absent", "append", "a", "--file", t.TempDir()+"/absent")
	u.exits(exitFailure, "invalid: standard input is empty", "append", "a")
	u.exits(exitUsage, "the patch is empty", "append", "a", "")
	u.piping(strings.Repeat("a", api.MaxUpdate+1)).exits(exitFailure, "too_large", "append", "a")
}

func TestRefusalsShowTheirCode(t *testing.T) {
	u := online(t)
	name := u.doc()
	u.exits(exitFailure, "ctrm: not_found: ", "get", name)
	u.exits(exitFailure, `"timestamp":0`, "append", name, "a", "--expect", "3", "--json")
	u.prints("1\n", "append", name, "a", "--expect", "0", "--key", "k")
	u.prints(`{"first":1,"last":1,"duplicate":true}`+"\n", "append", name, "a", "--expect", "0", "--key", "k", "--json")
	u.exits(exitFailure, "ctrm: key_reused: ", "append", name, "b", "--key", "k")
	u.exits(exitFailure, "ctrm: conflict: ", "append", name, "b", "--expect", "0")
	u.exits(exitFailure, "ctrm: wrong_type: ", "append", name, "[]", "--type", "text")
}

func TestPatchesAndNamesCannotCommandATerminal(t *testing.T) {
	u := online(t)
	log, text := u.doc(), u.doc()
	for _, patch := range []string{"naïve 🦀", "\x1b[2J\xff", "two\nlines", `"quoted"`, "\u009b\u202e"} {
		u.succeeds("append", log+"\u202e", patch)
	}
	u.prints("1\tnaïve 🦀\n2\t"+`"\x1b[2J\xff"`+"\n3\t"+`"two\nlines"`+"\n4\t"+`"\"quoted\""`+"\n5\t"+`"\u009b\u202e"`+"\n", "log", log+"\u202e")
	u.prints(`"`+log+`\u202e"`+"\tlog\t5\n", "list", log)

	u.succeeds("append", text, "--type", "text", "[\n[0, 0, \"\u009b\\u001b\"]\n]")
	u.prints("1\t"+`[[0,0,"\u009b\u001b"]]`+"\n", "log", text)
	u.prints("\u009b\x1b", "get", text)
	if got, want := escapeText("a\tb\r\nc\r\x1b\x7f"), "a\tb\r\nc"+`\u000d\u001b\u007f`; got != want {
		t.Errorf("content on a terminal is %q, want %q", got, want)
	}
}

func TestLogPagesThroughEverythingThatIsKept(t *testing.T) {
	u := online(t)
	name := u.doc()
	var lines []string
	for _, size := range []int{api.MaxPage, 50} {
		var batch [][]byte
		for range size {
			n := len(lines) + 1
			batch, lines = append(batch, fmt.Appendf(nil, "p%d", n)), append(lines, fmt.Sprintf("%d\tp%[1]d\n", n))
		}
		if _, err := u.client().AppendBatch(t.Context(), name, batch); err != nil {
			t.Fatal(err)
		}
	}
	u.prints(strings.Join(lines, ""), "log", name)
	u.prints(strings.Join(lines[10:api.MaxPage+11], ""), "log", name, "--after", "010", "--limit", fmt.Sprint(api.MaxPage+1))
	u.prints("", "log", name, "--after", "99999")

	u.prints(`{"trimmed":7}`+"\n", "trim", name, "--through", "7", "--json")
	u.prints(strings.Join(lines[7:9], ""), "log", name, "--limit", "2")
	u.exits(exitFailure, `"trimmed":7`, "log", name, "--after", "0", "--json")
}

func TestWatchFollowsADocumentUntilInterruptedOrDeleted(t *testing.T) {
	u := online(t)
	name := u.doc()
	early := u.start("watch", name)
	u.succeeds("append", name, "a")
	early.await("^1\ta\n")
	u.succeeds("append", name, "b")
	early.await("^2\tb\n")
	early.stopsCleanly()

	u.succeeds("trim", name, "--through", "1")
	u.exits(exitFailure, "ctrm: trimmed: ", "watch", name, "--after", "0")
	late := u.start("watch", name, "--json")
	late.await(`^{"timestamp":2,"patch":"Yg=="}\n`)
	u.prints("", "delete", name, "--json")
	if code := late.wait(); code != exitFailure || !strings.Contains(late.stderr.String(), `"not_found"`) {
		t.Errorf("after a delete: exit %d, %s", code, late.stderr.String())
	}

	again := u.start("watch", name)
	u.succeeds("append", name, "c")
	again.await("^3\tc\n")
}

func TestJSONOutputHasTheShapesOfTheHTTPAPI(t *testing.T) {
	u := online(t)
	same := func(path, key string, args ...string) {
		t.Helper()
		reply, err := http.Get(u.env["CTRM_SERVER"] + path)
		if err != nil {
			t.Fatal(err)
		}
		defer reply.Body.Close()
		var got, want any
		err = errors.Join(json.NewDecoder(reply.Body).Decode(&want), json.Unmarshal([]byte(u.succeeds(append(args, "--json")...)), &got))
		if key != "" && err == nil {
			want = want.(map[string]any)[key].([]any)[0]
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("ctrm %q: got %v, %v; want %v", args, got, err, want)
		}
	}
	for kind, patch := range map[string]string{"log": "\xff", "text": `[[0,0,"<\n"]]`, "json": `[{"op":"add","path":"/a","value":[1]}]`} {
		name := u.doc()
		u.succeeds("append", name, patch, "--type", kind)
		path := "/v1/docs/" + url.PathEscape(name)
		same(path, "", "get", name)
		same(path+"/patches?after=0", "patches", "log", name)
		same("/v1/docs?prefix="+url.QueryEscape(name), "docs", "list", name)
		same(path+"/group", "", "locate", name)
	}
	same("/v1/cluster", "", "status")
}

func TestStatusAndLocateNameEveryMember(t *testing.T) {
	u := online(t)
	for _, out := range []string{u.succeeds("status"), u.succeeds("locate", "anything")} {
		for _, peer := range shared.cluster.Peers() {
			if !strings.Contains(out, peer.ID()+"  voter") {
				t.Errorf("%s is not a voter in\n%s", peer.ID(), out)
			}
		}
	}
}

func TestServersAreTriedInTurn(t *testing.T) {
	u := online(t)
	notAPeer := httptest.NewServer(http.NotFoundHandler())
	defer notAPeer.Close()
	u.with("CTRM_SERVER", notAPeer.URL+", "+u.env["CTRM_SERVER"]).succeeds("status")
	u.with("CTRM_SERVER", "unusable://").succeeds("status", "--server", u.env["CTRM_SERVER"], "--server", notAPeer.URL)
}

func TestFailedWriteOfTheResultIsAFailure(t *testing.T) {
	in, out := io.Pipe()
	in.Close()
	if code := offline(t).app(out, io.Discard).run(t.Context(), []string{"version"}); code != exitFailure {
		t.Errorf("exit %d", code)
	}
}
