package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

const urlPattern = `(http://127\.0\.0\.1:\d+)`

// operator keeps every peer that it starts off the default ports.
func operator(t *testing.T) user {
	return offline(t).with("CTRM_LISTEN", anyPort).with("CTRM_HTTP", anyPort)
}

func TestServePrintsACommandWithWhichAPeerJoins(t *testing.T) {
	u := operator(t)
	t.Chdir(t.TempDir())
	if out := u.succeeds("init", "--data", "first"); !strings.Contains(out, "ctrm serve --data first\n") {
		t.Errorf("no next step in\n%s", out)
	}
	u.exits(exitFailure, "first", "init", "--data", "first")

	first := u.with("CTRM_DATA", "first").start("serve", "--log-format", "json")
	userOf(t, first.await(urlPattern)).succeeds("append", "a", "hello")
	second := u.start(strings.Fields(first.await(`ctrm (serve .*)`))...)
	userOf(t, second.await(urlPattern)).prints("1\thello\n", "log", "a")
	second.stopsCleanly()
	first.stopsCleanly()

	if first.stderr.Len() == 0 {
		t.Error("serve logged nothing")
	}
	for line := range strings.Lines(first.stderr.String()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("the log line %q is not JSON", line)
		}
	}
}

func TestServeWithoutAClusterSaysHowToGetOne(t *testing.T) {
	stderr := operator(t).exits(exitFailure, "ctrm init", "serve", "--data", t.TempDir())
	if !strings.Contains(stderr, "--join") {
		t.Errorf("no word of joining in %q", stderr)
	}
}

func TestDevPrintsARequestThatWorksAndCleansUp(t *testing.T) {
	dev := operator(t).start("dev")
	body, target, _ := strings.Cut(dev.await(`curl -d '(.*)'`), "' '")
	reader := userOf(t, dev.await("curl "+urlPattern))
	dir := dev.await(`The data in (.*) is removed`)
	reply, err := http.Post(target, "application/x-www-form-urlencoded", strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	reply.Body.Close()
	reader.prints("Hello, world", "get", "hello")

	dev.stopsCleanly()
	if _, err := os.Stat(dir); !os.IsNotExist(err) {
		t.Errorf("%s is still there: %v", dir, err)
	}
	if dev.stderr.Len() > 0 {
		t.Errorf("dev is not quiet:\n%s", dev.stderr.String())
	}
}

func TestWithoutAMajorityOnlyStaleReadsSucceed(t *testing.T) {
	cluster, err := devcluster.Start(t.Context(), devcluster.Config{HTTP: anyPort})
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	u := userOf(t, cluster.Peers()[0].URL())
	u.succeeds("append", "a", "--type", "text", `[[0,0,"kept"]]`)
	u.prints("kept", "get", "a")
	for _, peer := range cluster.Peers()[1:] {
		if err := peer.Close(); err != nil {
			t.Fatal(err)
		}
	}
	hasty := u.with("CTRM_TIMEOUT", "200ms")
	for _, line := range []string{"get a", "get absent", "log a", "watch a", "list"} {
		hasty.exits(exitFailure, "ctrm: unavailable: ", strings.Fields(line)...)
	}
	if stderr := hasty.exits(exitFailure, "", "append", "a", "[]"); !regexp.MustCompile(`^ctrm: (unavailable|outcome_unknown): `).MatchString(stderr) {
		t.Errorf("append: %s", stderr)
	}
	u.prints("kept", "get", "a", "--stale")
	u.prints("1\t[[0,0,\"kept\"]]\n", "log", "a", "--stale")
	u.prints("a\ttext\t1\n", "list", "--stale")
	u.succeeds("status")
}

func TestInterruptedUpdateSaysHowToRetryIt(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	// This peer takes the update and never answers.
	peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{api.Subprotocol}})
		for err == nil {
			_, _, err = conn.Read(r.Context())
			interrupt()
		}
	}))
	defer peer.Close()
	var stdout, stderr strings.Builder
	code := userOf(t, peer.URL).app(&stdout, &stderr).run(ctx, []string{"append", "a", "b"})
	if code != exitFailure || !regexp.MustCompile(`(?s)^ctrm: outcome_unknown: .* again with --key [\w-]+:`).MatchString(stderr.String()) {
		t.Errorf("exit %d, %s", code, stderr.String())
	}
}

func TestServeStopsCleanlyOnASignal(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot send these signals to a process")
	}
	dir := filepath.Join(t.TempDir(), "peer")
	operator(t).succeeds("init", "--data", dir, "--replicas", "1")
	for i, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		serve := exec.CommandContext(ctx, os.Args[0], "serve", "--data", dir, "--listen", anyPort, "--http", anyPort)
		serve.Env = []string{asProgram + "=1"}
		stdout, err := serve.StdoutPipe()
		if err == nil {
			err = serve.Start()
		}
		if err != nil {
			t.Fatal(err)
		}
		var address string
		for lines := bufio.NewScanner(stdout); address == "" && lines.Scan(); {
			address = regexp.MustCompile(urlPattern).FindString(lines.Text())
		}
		if address == "" {
			t.Fatalf("serve printed no URL: %v", serve.Wait())
		}
		userOf(t, address).prints(fmt.Sprintln(i+1), "append", "a", "x")
		if err := serve.Process.Signal(signal); err != nil {
			t.Fatal(err)
		}
		if err := serve.Wait(); err != nil {
			t.Errorf("after %v: %v", signal, err)
		}
	}
}
