package main

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/gateway/auth/authtest"
)

func initialised(t *testing.T) (dir string) {
	dir = filepath.Join(t.TempDir(), "peer")
	operator(t).succeeds("init", "--data", dir)
	return dir
}

func (u user) token(dir string, flags ...string) string {
	u.t.Helper()
	return strings.TrimSpace(u.succeeds(append([]string{"token", "--data", dir}, flags...)...))
}

func TestTokenNeedsOneSourceOfTheSecretAndSaysWhatItMade(t *testing.T) {
	u, dir := offline(t), initialised(t)
	u.exits(exitUsage, "give --data DIR or --key-file FILE", "token")
	u.exits(exitUsage, "not both", "token", "--data", dir, "--key-file", keyPath(dir))
	u.exits(exitUsage, "read, write or admin", "token", "--data", dir, "--scope", "join")
	u.exits(exitUsage, "positive duration", "token", "--data", dir, "--ttl", "0s")
	u.exits(exitFailure, "cluster.key", "token", "--data", t.TempDir())

	var made struct {
		Token, Scope, Prefix string
		Expires              time.Time
	}
	out := u.with("CTRM_DATA", "elsewhere").succeeds("token", "--key-file", keyPath(dir), "--prefix", "p/", "--ttl", "48h", "--json")
	if err := json.Unmarshal([]byte(out), &made); err != nil || made.Token == "" || made.Scope != "read" || made.Prefix != "p/" ||
		time.Until(made.Expires).Round(time.Hour) != 48*time.Hour {
		t.Errorf("got %s, %v", out, err)
	}
}

func TestCommandsWorkThroughAuthAndTLSWithinTheirTokensScope(t *testing.T) {
	dir, op := initialised(t), operator(t)
	cert, key := authtest.Certificate(t, t.TempDir())
	op.exits(exitUsage, "give both", "serve", "--data", dir, "--tls-cert", cert)
	op.exits(exitUsage, "give auth, tls", "serve", "--data", dir, "--forget", "ssl")
	first := op.start("serve", "--data", dir, "--auth", "--tls-cert", cert, "--tls-key", key)
	stranger := userOf(t, first.await(`https://127\.0\.0\.1:\d+`))
	advice := strings.Fields(first.await(`ctrm (serve .*)`))
	stranger.exits(exitFailure, "certificate", "list")
	u := stranger.with("CTRM_CA_FILE", cert)
	u.exits(exitFailure, "CTRM_TOKEN", "list")

	writer := u.with("CTRM_TOKEN", op.token(dir, "--scope", "write", "--prefix", "team/"))
	writer.prints("1\n", "append", "team/a", "x")
	writer.exits(exitFailure, "forbidden", "append", "other", "x")
	writer.exits(exitFailure, "needs the scope admin", "status")
	admin := u.file("\ufeff" + op.token(dir, "--scope", "admin") + "\r\n")
	writer.succeeds("status", "--token-file", admin)
	writer.with("CTRM_TOKEN_FILE", admin).exits(exitUsage, "not both", "list")
	u.exits(exitFailure, "does not hold one token", "list", "--token-file", u.file(""))

	t.Chdir(t.TempDir())
	second := op.start(advice...)
	u = userOf(t, second.await(urlPattern))
	u.exits(exitFailure, "unauthorized", "list")
	u.prints("team/a\tlog\t1\n", "list", "--token", op.token(dir))
	second.stopsCleanly()
	first.stopsCleanly()

	open := op.start("serve", "--data", dir, "--auth=false", "--forget", "tls")
	userOf(t, open.await(urlPattern)).succeeds("status")
	open.stopsCleanly()
}

func TestNoLogErrorOrHelpShowsASecret(t *testing.T) {
	dir, op := initialised(t), operator(t).with("CTRM_LOG_LEVEL", "debug").with("CTRM_AUTH", "true")
	first := op.start("serve", "--data", dir)
	url := first.await(urlPattern)
	second := op.start("serve", "--data", t.TempDir(), "--join", url, "--key-file", keyPath(dir))
	second.await(urlPattern)
	good, foreign := op.token(dir, "--scope", "write"), op.token(initialised(t))

	var seen strings.Builder
	for _, token := range []string{good, foreign, good + " x", "x" + good} {
		for _, args := range [][]string{
			{"append", "a", "x"}, {"status"}, {"get", "--help"}, {"get", "a", "--nope"}, {"get", "--token", token, "--help"},
			{"list", "--json", "--token", token}, {"list", "--token-file", token}, {"list", "--tokn=" + token},
		} {
			_, stdout, stderr := userOf(t, url).with("CTRM_TOKEN", token).run(args...)
			seen.WriteString(stdout + stderr)
		}
	}
	for _, target := range []string{
		"/v1/docs/a/watch?token=" + foreign, "/v1/docs/a/watch?after=x&token=" + good, "/v1/connect?token=" + good,
		"/v1/docs/a?token=" + good, "/nowhere?token=" + good, "/v1/docs/a/watch?token=" + good,
	} {
		reply, err := http.Get(url + target)
		if err != nil {
			t.Fatal(err)
		}
		if reply.StatusCode != http.StatusOK {
			_, _ = io.Copy(&seen, reply.Body)
		}
		reply.Body.Close()
	}
	second.stopsCleanly()
	first.stopsCleanly()
	all := seen.String() + first.stderr.String() + second.stderr.String()
	secret, err := os.ReadFile(keyPath(dir))
	if err != nil || !strings.Contains(all, "DEBUG") {
		t.Fatalf("no key or no debug log: %v", err)
	}
	// Every token starts the same way, so this also finds the one for joining.
	header, _, _ := strings.Cut(good, ".")
	for _, hidden := range []string{header, good[len(good)-20:], foreign[len(foreign)-20:], string(secret[:20])} {
		if i := strings.Index(all, hidden); i >= 0 {
			t.Errorf("a secret follows %q", all[max(0, i-200):i])
		}
	}
}
