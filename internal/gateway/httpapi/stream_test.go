package httpapi_test

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

// streamPeer is a real peer that asks for tokens.
type streamPeer struct {
	*ctrm.Peer
	t      *testing.T
	key    string
	client *http.Client
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startStreamPeer(t *testing.T) *streamPeer {
	dir := t.TempDir()
	_, err := ctrm.Init(dir, ctrm.InitOptions{Replicas: 1})
	check(t, err)
	p := &streamPeer{t: t, key: filepath.Join(dir, "cluster.key"), client: &http.Client{Transport: &http.Transport{}, Timeout: 30 * time.Second}}
	p.Peer, err = ctrm.Start(t.Context(), ctrm.Config{
		Dir: dir, Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", Auth: true, AllowOrigins: []string{"https://app.example"},
	})
	check(t, err)
	t.Cleanup(func() {
		p.client.CloseIdleConnections()
		check(t, p.Close())
	})
	check(t, p.WaitReady(t.Context()))
	return p
}

func (p *streamPeer) token(scope, prefix string, ttl time.Duration) string {
	token, _, err := ctrm.NewToken(p.key, ctrm.TokenOptions{Scope: scope, Prefix: prefix, TTL: ttl})
	check(p.t, err)
	return token
}

type streamReply struct {
	http.Header
	body *bufio.Reader
}

func (r streamReply) rest() string {
	data, _ := io.ReadAll(r.body)
	return string(data)
}

// want sends a line such as "GET a/b", with headers that alternate names and
// values, and checks the status.
func (p *streamPeer) want(status int, token, line, body string, headers ...string) streamReply {
	p.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	req, err := http.NewRequestWithContext(context.Background(), method, p.URL()+"/v1/stream/"+path, strings.NewReader(body))
	check(p.t, err)
	req.Header.Set("Content-Type", "text/plain")
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	res, err := p.client.Do(req)
	check(p.t, err)
	p.t.Cleanup(func() { _ = res.Body.Close() })
	reply := streamReply{res.Header, bufio.NewReader(res.Body)}
	if res.StatusCode != status {
		p.t.Fatalf("%s %q gives %d %.300s, want %d", line, headers, res.StatusCode, reply.rest(), status)
	}
	return reply
}

func wantIn(t *testing.T, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%.300q lacks %q", got, part)
	}
}

func TestStreamsObeyScopesAndPrefixes(t *testing.T) {
	p := startStreamPeer(t)
	all, writer, reader := p.token("write", "", 0), p.token("write", "team/", 0), p.token("read", "team/", 0)
	p.want(201, all, "PUT secret", "hidden")
	p.want(201, writer, "PUT team/a", "hello")
	for _, method := range []string{"GET", "HEAD", "PUT", "POST", "DELETE"} {
		p.want(401, "", method+" team/a", "")
		p.want(401, "", method+" team/a?token="+all, "")
		p.want(403, writer, method+" secret", "")
	}
	for _, method := range []string{"PUT", "POST", "DELETE"} {
		p.want(403, reader, method+" team/a", "x")
	}
	p.want(200, reader, "HEAD team/a", "")
	wantIn(t, p.want(200, reader, "GET team%2Fa", "").rest(), "hello")
	p.want(200, "", "GET team/a?offset=-1&live=sse&token="+reader, "")

	p.want(403, writer, "PUT team/b", "", "Stream-Forked-From", "/v1/stream/secret")
	p.want(403, writer, "PUT elsewhere", "", "Stream-Forked-From", "/v1/stream/team/a")
	p.want(201, writer, "PUT team/b", "", "Stream-Forked-From", "/v1/stream/team/a")
	// What a fork inherits is the fork's own content.
	p.want(201, all, "PUT team/shared", "", "Stream-Forked-From", "/v1/stream/secret")
	wantIn(t, p.want(200, reader, "GET team/shared", "").rest(), "hidden")
}

func TestAReadTokenRenewsAStreamUntilTheTokenExpires(t *testing.T) {
	p := startStreamPeer(t)
	p.want(201, p.token("write", "", 0), "PUT s", "", "Stream-TTL", "3")
	brief := p.token("read", "", 2*time.Second)
	events := p.want(200, brief, "GET s?offset=now&live=sse", "")
	p.want(401, brief, "GET s?offset=now&live=long-poll", "")
	wantIn(t, events.rest(), `event: error`+"\n"+`data: {"type":"about:blank","title":"Unauthorized"`)
	doc, err := p.Client().Get(t.Context(), "s")
	if check(t, err); doc.Timestamp < 2 {
		t.Error("the reader has not renewed the stream")
	}
}

func TestShutdownEndsLiveReadsOfStreams(t *testing.T) {
	p := startStreamPeer(t)
	token := p.token("write", "", 0)
	p.want(201, token, "PUT s", "")
	events := p.want(200, token, "GET s?offset=now&live=sse", "")
	check(t, p.Close())
	wantIn(t, events.rest(), `"code":"unavailable"`)
}

func TestStreamContentIsNeitherRunNorShared(t *testing.T) {
	p := startStreamPeer(t)
	token := p.token("write", "", 0)
	p.want(201, token, "PUT page", "<script>alert(1)</script>", "Content-Type", "text/html")
	reply := p.want(200, token, "GET page", "", "Origin", "https://app.example")
	for name, part := range map[string]string{
		"Content-Security-Policy": "sandbox;", "Content-Disposition": "attachment", "X-Content-Type-Options": "nosniff",
		"Cache-Control": "private, no-cache", "Access-Control-Expose-Headers": "Stream-Next-Offset",
	} {
		wantIn(t, reply.Get(name), part)
	}
	p.want(403, token, "GET page", "", "Origin", "https://other.example")

	tag := reply.Get("ETag")
	p.want(304, token, "GET page", "", "If-None-Match", `"other", W/`+tag)
	p.want(204, token, "POST page", "", "Stream-Closed", "TRUE")
	tag = p.want(200, token, "GET page", "", "If-None-Match", tag).Get("ETag")
	p.want(204, token, "DELETE page", "")
	p.want(201, token, "PUT page", "<script>alert(2)</script>", "Content-Type", "text/html")
	p.want(204, token, "POST page", "", "Stream-Closed", "true")
	p.want(200, token, "GET page", "", "If-None-Match", tag)
}

func TestEventsCarryTextOfAnyShape(t *testing.T) {
	p := startStreamPeer(t)
	token := p.token("write", "", 0)
	// The period is odd, so that pieces end at every place in it.
	content := strings.Repeat(" a\r\n\n b", 70_000)
	p.want(201, token, "PUT s", content, "Stream-Closed", "true")
	event, _, _ := strings.Cut(p.want(200, token, "GET s?offset=-1&live=sse", "").rest(), "\n\n")
	var lines []string
	for _, line := range strings.Split(event, "\n")[1:] {
		lines = append(lines, strings.TrimPrefix(strings.TrimPrefix(line, "data:"), " "))
	}
	if got := strings.Join(lines, "\n"); got != strings.ReplaceAll(content, "\r", "") {
		t.Errorf("a client would get %d bytes, from %.40q", len(got), got)
	}
}

func TestBadStreamRequestsNameTheCause(t *testing.T) {
	p := startStreamPeer(t)
	token := p.token("write", "", 0)
	p.want(201, token, "PUT s", "x")
	for _, c := range []struct {
		status            int
		line, body, cause string
		headers           []string
	}{
		{400, "PUT ", "", "name is empty", nil},
		{400, "PUT a%00", "", "control character", nil},
		{501, "PUT __ds/subscriptions/x", "", "subscriptions", nil},
		{405, "PATCH s", "", "PATCH", nil},
		{400, "PUT t", "", "media type", []string{"Content-Type", "text"}},
		{400, "PUT t", "", "Stream-TTL", []string{"Stream-TTL", "4294967296"}},
		{400, "PUT t", "", "/v1/stream/", []string{"Stream-Forked-From", "s"}},
		{400, "PUT t", "\"\xff\"", "UTF-8", []string{"Content-Type", "application/json"}},
		{400, "POST s", "x", "Stream-Seq", []string{"Stream-Seq", strings.Repeat("9", streams.MaxLabel+1)}},
		{413, "POST s", strings.Repeat("x", streams.MaxBody+1), "in parts", nil},
		{400, "GET s?offset=0000000000000009_0000000000000009", "", "no offset", nil},
		{400, "GET s?offset=0000000000000009_0000000000000009&live=long-poll", "", "no offset", nil},
		{400, "GET s?offset=0000000000000009_0000000000000009&live=sse", "", "no offset", nil},
		{400, "GET s?offset=-1&live=yes", "", "long-poll", nil},
	} {
		wantIn(t, p.want(c.status, token, c.line, c.body, c.headers...).rest(), c.cause)
	}
}
