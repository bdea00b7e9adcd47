package peer_test

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/auth/authtest"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
)

func (c *cluster) token(scope auth.Scope, prefix string, ttl time.Duration) string {
	c.t.Helper()
	key, err := datadir.ReadKey(datadir.ClusterKeyPath(c.nodes[0].cfg.Dir))
	c.must(err)
	token, _, err := auth.New(key).Mint(scope, prefix, ttl)
	c.must(err)
	return token
}

// browse opens a URL, trusting caFile if there is one. headers alternates names
// and values. The test closes the reply.
func (c *cluster) browse(caFile, url string, headers ...string) (*http.Response, error) {
	transport := &http.Transport{DisableKeepAlives: true, ForceAttemptHTTP2: true}
	req, err := http.NewRequestWithContext(c.ctx, http.MethodGet, url, nil)
	c.must(err)
	if caFile != "" {
		transport.TLSClientConfig, err = auth.ClientTLS(caFile)
		c.must(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host = req.Header.Get("Host")
	return transport.RoundTrip(req)
}

func (c *cluster) fetch(caFile, url string, headers ...string) (status int, body []byte) {
	c.t.Helper()
	res, err := c.browse(caFile, url, headers...)
	c.must(err)
	defer res.Body.Close()
	body, err = io.ReadAll(res.Body)
	c.must(err)
	return res.StatusCode, body
}

func TestARestartKeepsEachAccessSettingUntilItIsForgotten(t *testing.T) {
	dir := t.TempDir()
	cert, key := authtest.Certificate(t, dir)
	t.Chdir(dir)
	c := newCluster(t, 1, state.Settings{}, func(cfg *peer.Config) {
		cfg.Auth, cfg.TLSCert, cfg.TLSKey, cfg.AllowOrigins = true, filepath.Base(cert), filepath.Base(key), []string{"https://app.example"}
	})
	t.Chdir(t.TempDir())
	n := c.nodes[0]
	for _, step := range []struct {
		cfg  peer.Config
		want string // the scheme, then the statuses without a token, for an origin and for a host
	}{
		{peer.Config{}, "https 401 200 200"},
		{peer.Config{Insecure: true}, "https 401 200 200"},
		{peer.Config{Forget: []string{"allow-origin"}}, "https 401 403 200"},
		{peer.Config{Forget: []string{"tls"}}, "http 401 403 200"},
		{peer.Config{Forget: []string{"auth"}}, "http 200 403 403"},
		{peer.Config{Insecure: true}, "http 200 403 200"},
		{peer.Config{}, "http 200 403 200"},
		{peer.Config{Forget: []string{"insecure"}}, "http 200 403 403"},
	} {
		c.stop(n)
		step.cfg.Dir = n.cfg.Dir
		n.cfg = step.cfg
		c.start(n)
		bare, _ := c.fetch(cert, n.URL()+"/v1/status")
		origin, _ := c.fetch(cert, n.URL()+"/healthz", "Origin", "https://app.example")
		host, _ := c.fetch(cert, n.URL()+"/healthz", "Host", "peer.example")
		scheme, _, _ := strings.Cut(n.URL(), ":")
		if got := fmt.Sprint(scheme, " ", bare, origin, host); got != step.want {
			t.Errorf("with %+v: got %s, want %s", step.cfg, got, step.want)
		}
	}
}

func TestARenewedCertificateIsServedAndAMissingOneStopsARestart(t *testing.T) {
	dir := t.TempDir()
	cert, key := authtest.Certificate(t, dir)
	c := newCluster(t, 1, state.Settings{}, func(cfg *peer.Config) { cfg.TLSCert, cfg.TLSKey = cert, key })
	n := c.nodes[0]
	authtest.Certificate(t, dir)
	c.until(func() error {
		res, err := c.browse(cert, n.URL()+"/healthz")
		if err == nil {
			err = res.Body.Close()
		}
		return err
	})
	c.stop(n)
	c.must(os.Remove(key))
	_ = c.refused(peer.Config{Dir: n.cfg.Dir}, "--forget tls")
	_ = c.refused(peer.Config{Dir: n.cfg.Dir, TLSCert: cert}, "give both")
	_ = c.refused(peer.Config{Dir: n.cfg.Dir, Forget: []string{"ssl"}}, "no setting")
}

func TestAPeerJoinsByURLThroughAuthAndTLS(t *testing.T) {
	cert, key := authtest.Certificate(t, t.TempDir())
	c := newCluster(t, 1, state.Settings{}, func(cfg *peer.Config) { cfg.Auth, cfg.TLSCert, cfg.TLSKey = true, cert, key })
	first, second := c.nodes[0], c.newNode()
	c.put(first, "needs no token in the process")
	second.cfg.Auth, second.cfg.Join, second.cfg.KeyFile = false, []string{first.URL()}, datadir.ClusterKeyPath(first.cfg.Dir)

	wrong := second.cfg
	wrong.CAFile, _ = authtest.Certificate(t, t.TempDir())
	_ = c.refused(wrong, "--ca-file")
	wrong.CAFile, wrong.KeyFile = cert, filepath.Join(t.TempDir(), "other.key")
	c.must(os.WriteFile(wrong.KeyFile, identity.NewSecret().Encode(), 0o600))
	_ = c.refused(wrong, "another cluster")

	second.cfg.CAFile = cert
	c.start(second)
	if c.put(second, "joined") != 2 || second.logs.FilterMessageSnippet("pass --auth").Len() != 1 {
		t.Error("the peer did not join, or did not warn that it is open")
	}
}

func TestNoCursorTakesAListingBeyondTheTokensPrefix(t *testing.T) {
	c := newCluster(t, 1, state.Settings{}, func(cfg *peer.Config) { cfg.Auth = true })
	n, names := c.nodes[0], []string{"a", "team", "team.", "team/", "team/a", "team/b", "team0", "z"}
	for _, name := range names {
		_, err := n.Client().Append(c.ctx, name, []byte("x"))
		c.must(err)
	}
	bearer := "Bearer " + c.token(auth.Read, "team/", time.Hour)
	for _, after := range append(names, "", "!", "team/\U0010FFFF") {
		var page struct{ Docs []api.Doc }
		_, body := c.fetch("", n.URL()+"/v1/docs?cursor="+base64.RawURLEncoding.EncodeToString([]byte(after)), "Authorization", bearer)
		c.must(json.Unmarshal(body, &page))
		var got, want string
		for _, doc := range page.Docs {
			got += doc.Name + " "
		}
		for _, name := range names {
			if strings.HasPrefix(name, "team/") && name > after {
				want += name + " "
			}
		}
		if got != want {
			t.Errorf("after %q: got %s, want %s", after, body, want)
		}
	}
}

func TestAWatchOverHTTP2EndsWhenItsTokenExpires(t *testing.T) {
	cert, key := authtest.Certificate(t, t.TempDir())
	c := newCluster(t, 1, state.Settings{}, func(cfg *peer.Config) { cfg.Auth, cfg.TLSCert, cfg.TLSKey = true, cert, key })
	n := c.nodes[0]
	c.put(n, "x")
	res, err := c.browse(cert, n.URL()+"/v1/docs/doc/watch?token="+c.token(auth.Read, "", 2*time.Second))
	c.must(err)
	defer res.Body.Close()
	events := bufio.NewReader(res.Body)
	first, firstErr := events.ReadString('\n')
	rest, err := io.ReadAll(events)
	c.must(errors.Join(firstErr, err))
	if res.ProtoMajor != 2 || first != "id: 1\n" || !strings.Contains(string(rest), `"code":"unauthorized"`) {
		t.Errorf("%s: %s%s", res.Proto, first, rest)
	}
}
