package httpapi

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const watchLine = "GET /v1/docs/d/watch"

// openWatch returns the stream of a watch once it has shown a sign of life.
func (p *peer) openWatch() io.ReadCloser {
	res, err := p.client.Do(newRequest(p.t, watchLine, nil))
	must(p.t, err)
	p.t.Cleanup(func() { _ = res.Body.Close() })
	wantNext(p.t, res.Body, ": alive\n\n")
	return res.Body
}

func wantNext(t testing.TB, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(r, got)
	must(t, err)
	same(t, string(got), want)
}

func TestWatchSendsPatchesThenWhyItEnded(t *testing.T) {
	p := start(t, &script{watch: func(_ context.Context, _ *api.Request, deliver func(*api.Response) error) error {
		return errors.Join(
			deliver(&api.Response{}),
			deliver(&api.Response{Type: api.Text, First: 4, Patches: patches("[\n[0, 0, \"<\\n>\"]\r\n]", "[]")}),
			deliver(&api.Response{Type: api.Log, First: 6, Patches: patches("\n\n")}),
			&api.Error{Code: api.Trimmed, Detail: "gone\nfor good", Trimmed: 9},
		)
	}})
	same(t, p.call(watchLine, "").wantOK().wantHeader("Content-Type", "text/event-stream").body, `: alive

id: 4
data: {"timestamp":4,"patch":[[0,0,"<\n>"]]}

id: 5
data: {"timestamp":5,"patch":[]}

id: 6
data: {"timestamp":6,"patch":"Cgo="}

event: error
data: {"type":"about:blank","title":"Gone","status":410,"detail":"gone\nfor good","code":"trimmed","trimmed":9}

`)
}

func TestWatchThatCannotStartIsAnOrdinaryProblem(t *testing.T) {
	p := start(t, &script{watch: func(context.Context, *api.Request, func(*api.Response) error) error {
		return api.Errorf(api.Unavailable, "no quorum")
	}})
	p.call(watchLine, "").wantProblem(503, api.Unavailable, "no quorum")
}

func TestLastEventIDOverridesAfterAndSetsSeen(t *testing.T) {
	got := make(chan api.Request, 1)
	p := start(t, &script{watch: func(_ context.Context, req *api.Request, _ func(*api.Response) error) error {
		got <- *req
		return api.Errorf(api.NotFound, "deleted")
	}})
	p.call(watchLine, "")
	same(t, <-got, api.Request{Op: api.OpWatch, Name: "d"})
	for id, want := range map[string]api.Request{"8": {After: 8, Seen: true}, "0": {}, "": {After: 3}} {
		p.call(watchLine+"?after=3", "", "Last-Event-ID", id)
		want.Op, want.Name = api.OpWatch, "d"
		same(t, <-got, want)
	}
}

func TestIdleWatchLastsUntilTheWatcherLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ended := make(chan error, 1)
		p := start(t, &script{watch: func(ctx context.Context, _ *api.Request, deliver func(*api.Response) error) error {
			must(t, deliver(&api.Response{}))
			time.Sleep(time.Hour)
			must(t, deliver(&api.Response{Type: api.JSON, First: 1, Patches: patches("[]")}))
			<-ctx.Done()
			ended <- ctx.Err()
			return ctx.Err()
		}})
		stream := p.openWatch()
		wantNext(t, stream, "id: 1\ndata: {\"timestamp\":1,\"patch\":[]}\n\n")
		synctest.Wait()
		same(t, len(ended), 0)
		must(t, stream.Close())
		same(t, errors.Is(<-ended, context.Canceled), true)
	})
}

func TestStalledWatcherIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ended := make(chan error, 1)
		conn := start(t, endless(&api.Response{}, ended)).open(watchLine, 0)
		if err := <-ended; !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the watch ended with %v", err)
		}
		synctest.Wait()
		conn.wantClosed()
	})
}

func TestCloseEndsWatchesWithAnEventAndRefusesNewStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, &script{})
		stream := p.openWatch()
		go p.Close()
		rest, err := io.ReadAll(stream)
		must(t, err)
		if !strings.HasPrefix(string(rest), "event: error\ndata: ") || !strings.HasSuffix(string(rest), "another peer\",\"code\":\"unavailable\"}\n\n") {
			t.Errorf("the stream ended with %q", rest)
		}
		p.call(watchLine, "").wantProblem(503, api.Unavailable, "shutting down")
		p.call("GET /v1/connect", "", handshake...).wantProblem(503, api.Unavailable, "shutting down")
		p.call("GET /v1/docs/d", "").wantOK()
	})
}

func TestCloseGivesClientsThatDoNotReadOnlyTheGracePeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ended := make(chan error, 2)
		p := start(t, endless(&api.Response{}, ended))
		p.open(watchLine, 0)
		p.connect().send(watchFrame(1))
		synctest.Wait()
		began := time.Now()
		p.Close()
		same(t, time.Since(began), p.limits.grace)
		same(t, len(ended), 2)
	})
}
