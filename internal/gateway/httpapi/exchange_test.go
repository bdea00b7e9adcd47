package httpapi

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// rawConn is a client that a test paces by hand.
type rawConn struct {
	net.Conn
	t testing.TB
}

// open sends the head of a request.
func (p *peer) open(line string, contentLength int) rawConn {
	conn := rawConn{p.dial(), p.t}
	p.t.Cleanup(func() { _ = conn.Close() })
	conn.send(fmt.Sprintf("%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", line, contentLength))
	return conn
}

func (c rawConn) send(text string) {
	c.t.Helper()
	_, err := io.WriteString(c, text)
	must(c.t, err)
}

func (c rawConn) reply() reply {
	c.t.Helper()
	res, err := http.ReadResponse(bufio.NewReader(c), nil)
	must(c.t, err)
	defer res.Body.Close()
	return readReply(c.t, res)
}

func (c rawConn) wantClosed() {
	c.t.Helper()
	if n, err := c.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		c.t.Errorf("read %d bytes and %v, want the connection closed", n, err)
	}
}

func filler(n int) string { return strings.Repeat("x", n) }

func TestBodiesPassUpToTheirLimit(t *testing.T) {
	service, got := recording(&api.Response{})
	p := start(t, service)
	for line, limit := range map[string]int{"POST /v1/docs/d/patches": api.MaxUpdate, "PUT /v1/docs/d/snapshot?at=1": api.MaxContent} {
		body := filler(limit + 1)
		p.call(line, body[:limit]).wantOK()
		req := <-got
		same(t, req.Size(), limit)
		p.open(line, limit+1).reply().wantProblem(413, api.TooLarge, fmt.Sprint(limit))
		chunked := newRequest(t, line, io.MultiReader(strings.NewReader(body)))
		p.roundTrip(chunked).wantProblem(413, api.TooLarge, fmt.Sprint(limit))
	}
}

func TestBatchLimitCountsDecodedBytes(t *testing.T) {
	p := start(t, &script{})
	full := `{"patches":["` + base64.StdEncoding.EncodeToString(make([]byte, api.MaxUpdate)) + `"`
	p.call("POST /v1/docs/d/batch", full+`]}`).wantOK()
	p.call("POST /v1/docs/d/batch", full+`,"YQ=="]}`).wantProblem(413, api.TooLarge, fmt.Sprint(api.MaxUpdate))
	p.open("POST /v1/docs/d/batch", maxBatchBody+1).reply().wantProblem(413, api.TooLarge, "batch")
}

func TestClientThatSendsAllBeforeItReadsStillGetsTheRefusal(t *testing.T) {
	conn := startOnTCP(t, &script{}).open("POST /v1/docs/d/patches", api.MaxUpdate+1)
	conn.send(filler(api.MaxUpdate + 1))
	conn.reply().wantProblem(413, api.TooLarge, "patch")
}

func TestBodyThatIsCutShortIsNotApplied(t *testing.T) {
	conn := startOnTCP(t, &script{}).open("POST /v1/docs/d/patches", 10)
	conn.send("half")
	must(t, conn.Conn.(*net.TCPConn).CloseWrite())
	conn.reply().wantProblem(400, api.Invalid, "did not arrive whole")
}

func TestMemoryIsChargedAsBytesArriveAndKeptForSmallBodies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const post, mib = "POST /v1/docs/d/patches", 1 << 20
		lim := defaultLimits
		lim.held = 8 * mib
		p := startWith(t, Config{Service: &script{}}, lim)
		for range 4 {
			p.open(post, api.MaxUpdate)
		}
		upload := p.open(post, 7*mib)
		upload.send(filler(7*mib - 1))
		synctest.Wait()

		p.call(post, filler(mib/2)).wantHeader("Retry-After", "1").wantProblem(429, api.Overloaded, "retry")
		p.call(post, filler(smallLease)).wantOK()
		upload.send("x")
		upload.reply().wantOK()
		synctest.Wait()
		p.call(post, filler(mib/2)).wantOK()
	})
}

func TestBodyMayBeSlowButMustAdvance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, &script{})
		steady := p.open("POST /v1/docs/d/patches", 10*readPiece)
		for range 10 {
			time.Sleep(p.limits.stall * 3 / 4)
			steady.send(filler(readPiece))
		}
		steady.reply().wantOK()

		trickle := p.open("POST /v1/docs/d/patches", 10*readPiece)
		for range 3 {
			time.Sleep(p.limits.stall / 4)
			trickle.send("x")
		}
		time.Sleep(p.limits.stall/4 + time.Second)
		must(t, trickle.SetReadDeadline(time.Now().Add(time.Second)))
		trickle.reply().wantProblem(400, api.Invalid, "stalled")
		trickle.wantClosed()
	})
}

func TestStalledBodyThatNobodyWantsDoesNotHoldTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, &script{})
		conns := []rawConn{p.open("DELETE /v1/docs/d", 10), p.open("POST /nowhere", 10), p.open("POST /nowhere", 1<<20)}
		time.Sleep(3 * p.limits.stall)
		for _, conn := range conns {
			conn.wantClosed()
		}
	})
}

func TestDeadlinesDoNotCutShortASlowServiceOrAnIdleConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, &script{do: func(ctx context.Context, _ *api.Request) (*api.Response, error) {
			time.Sleep(2 * defaultLimits.stall)
			return &api.Response{}, ctx.Err()
		}})
		conn := p.open("POST /v1/docs/d/patches", 1)
		conn.send("x")
		conn.reply().wantOK()
		time.Sleep(2 * p.limits.stall)
		conn.send("GET /v1/docs HTTP/1.1\r\nHost: localhost\r\n\r\n")
		conn.reply().wantOK()
	})
}

func TestReaderMayBeSlowButMustAdvance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, answering(&api.Response{Data: make([]byte, 20*writePiece)}, nil))
		conn := p.open("GET /v1/docs/d/snapshot", 0)
		for range 10 {
			time.Sleep(p.limits.stall / 3)
			_, err := io.CopyN(io.Discard, conn, writePiece)
			must(t, err)
		}
		time.Sleep(2 * p.limits.stall)
		conn.wantClosed()
	})
}

func TestLongTextSurvivesBeingEscapedInPieces(t *testing.T) {
	var alphabet []byte
	for c := range byte(128) {
		alphabet = append(alphabet, c)
	}
	text := strings.Repeat(string(alphabet)+strings.Repeat("é€😀\u2028", 100)+"x", 500)
	r := start(t, answering(&api.Response{Type: api.Text, Data: []byte(text)}, nil)).call("GET /v1/docs/d", "").wantOK()
	var doc struct{ Content string }
	must(t, json.Unmarshal([]byte(r.body), &doc))
	same(t, doc.Content, text)
}
