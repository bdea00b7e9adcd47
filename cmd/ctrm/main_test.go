package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

const (
	anyPort = "127.0.0.1:0"
	// patience is long enough for a loaded machine; no test waits it out.
	patience = 2 * time.Minute
	// asProgram makes the test binary act as ctrm, for tests that send signals.
	asProgram = "TEST_AS_CTRM"
)

// shared is the cluster of the tests that stop no peer. Each uses its own names.
var shared struct {
	once    sync.Once
	cluster *devcluster.Cluster
	err     error
}

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
	}
	code := m.Run()
	if shared.cluster != nil {
		if err := shared.cluster.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

// user runs commands in this process, with an environment and an input.
type user struct {
	t     *testing.T
	env   map[string]string
	stdin string
}

func userOf(t *testing.T, server string) user {
	return user{t: t, env: map[string]string{"CTRM_SERVER": server, "CTRM_TIMEOUT": patience.String()}}
}

func online(t *testing.T) user {
	t.Helper()
	shared.once.Do(func() {
		shared.cluster, shared.err = devcluster.Start(context.Background(), devcluster.Config{HTTP: anyPort})
	})
	if shared.err != nil {
		t.Fatal(shared.err)
	}
	return userOf(t, shared.cluster.Peers()[1].URL())
}

// offline has a server that never answers.
func offline(t *testing.T) user {
	t.Helper()
	silent, err := net.Listen("tcp", anyPort)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { silent.Close() })
	return userOf(t, silent.Addr().String()).with("CTRM_TIMEOUT", "50ms")
}

func (u user) with(variable, text string) user {
	env := map[string]string{variable: text}
	for name, old := range u.env {
		if name != variable {
			env[name] = old
		}
	}
	u.env = env
	return u
}

func (u user) piping(input string) user {
	u.stdin = input
	return u
}

func (u user) app(stdout, stderr io.Writer) *app {
	return &app{stdin: strings.NewReader(u.stdin), stdout: stdout, stderr: stderr, getenv: func(name string) string { return u.env[name] }}
}

func (u user) run(args ...string) (code int, stdout, stderr string) {
	var out, errs strings.Builder
	ctx, cancel := context.WithTimeout(u.t.Context(), patience)
	defer cancel()
	code = u.app(&out, &errs).run(withoutDeadline{ctx}, args)
	return code, out.String(), errs.String()
}

// withoutDeadline hides the test's deadline, which the client would take in
// place of --timeout.
type withoutDeadline struct{ context.Context }

func (withoutDeadline) Deadline() (time.Time, bool) { return time.Time{}, false }

func (u user) succeeds(args ...string) string {
	u.t.Helper()
	code, stdout, stderr := u.run(args...)
	if code != exitOK {
		u.t.Fatalf("ctrm %q: exit %d\n%s", args, code, stderr)
	}
	return stdout
}

func (u user) prints(want string, args ...string) {
	u.t.Helper()
	if got := u.succeeds(args...); got != want {
		u.t.Errorf("ctrm %q:\n got %.400q\nwant %.400q", args, got, want)
	}
}

func (u user) exits(wantCode int, want string, args ...string) string {
	u.t.Helper()
	code, stdout, stderr := u.run(args...)
	if code != wantCode || stdout != "" || !strings.Contains(stderr, want) {
		u.t.Errorf("ctrm %q: exit %d, stdout %q, stderr %q; want exit %d and only %q", args, code, stdout, stderr, wantCode, want)
	}
	return stderr
}

// doc returns a name that no other test, and no other run of this one, uses.
func (u user) doc() string {
	return filepath.Base(filepath.Dir(u.t.TempDir())) + "/" + filepath.Base(u.t.TempDir())
}

func (u user) file(content string) string {
	u.t.Helper()
	path := filepath.Join(u.t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		u.t.Fatal(err)
	}
	return path
}

func (u user) client() *client.Client {
	u.t.Helper()
	c, err := client.New([]string{u.env["CTRM_SERVER"]}, client.WithRetryWindow(patience))
	if err != nil {
		u.t.Fatal(err)
	}
	u.t.Cleanup(func() { c.Close() })
	return c
}

// running is a command that goes on until it is stopped.
type running struct {
	t         *testing.T
	stdout    *bufio.Reader
	interrupt func()
	done      chan struct{}
	// code and stderr may be read once done is closed.
	code   int
	stderr strings.Builder
}

func (u user) start(args ...string) *running {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	in, out := io.Pipe()
	r := &running{t: u.t, stdout: bufio.NewReader(in), interrupt: cancel, done: make(chan struct{})}
	go func() {
		r.code = u.app(out, &r.stderr).run(withoutDeadline{ctx}, args)
		close(r.done)
		out.Close()
	}()
	u.t.Cleanup(func() { r.stop() })
	return r
}

// await reads lines up to one that matches, and returns the pattern's last group.
func (r *running) await(pattern string) string {
	r.t.Helper()
	re := regexp.MustCompile(pattern)
	for {
		line, err := r.stdout.ReadString('\n')
		if match := re.FindStringSubmatch(line); match != nil {
			return match[len(match)-1]
		}
		if err != nil {
			r.t.Fatalf("exit %d before a line matched %q\n%s", r.wait(), pattern, r.stderr.String())
		}
	}
}

func (r *running) wait() int {
	_, _ = io.Copy(io.Discard, r.stdout)
	<-r.done
	return r.code
}

func (r *running) stop() int {
	r.interrupt()
	return r.wait()
}

func (r *running) stopsCleanly() {
	r.t.Helper()
	if code := r.stop(); code != exitOK {
		r.t.Fatalf("exit %d\n%s", code, r.stderr.String())
	}
}
