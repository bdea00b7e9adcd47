package httpapi

import (
	"bytes"
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// yjsLog is one log in memory, under every name. It keeps no snapshot.
type yjsLog struct {
	mu      sync.Mutex
	name    string // of the last request
	patches [][]byte
	refusal error // of updates
	grown   notify.Signal
}

func (l *yjsLog) service() *script { return &script{do: l.do, watch: l.watch} }

func (l *yjsLog) do(_ context.Context, req *api.Request) (*api.Response, error) {
	defer l.grown.Fire()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch req.Op {
	case api.OpGet:
		l.name = req.Name
	case api.OpGetSnapshot:
		return nil, api.Errorf(api.NotFound, "no snapshot")
	case api.OpUpdate:
		if l.refusal != nil {
			return nil, l.refusal
		}
		l.patches = append(l.patches, req.Patches...)
	}
	return &api.Response{Type: api.Log, Timestamp: uint64(len(l.patches)), Last: uint64(len(l.patches))}, nil
}

func (l *yjsLog) watch(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
	for at := req.After; ; {
		grown := l.grown.Next()
		l.mu.Lock()
		page := &api.Response{Timestamp: uint64(len(l.patches)), First: at + 1, Patches: l.patches[at:]}
		l.mu.Unlock()
		if err := deliver(page); err != nil {
			return err
		}
		at = page.Timestamp
		select {
		case <-grown:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

type yjsClient struct{ *client }

func (p *peer) openRoom(path string, header http.Header) yjsClient {
	p.t.Helper()
	ws, _, err := websocket.Dial(p.t.Context(), "ws://localhost/v1/yjs/"+path, &websocket.DialOptions{HTTPClient: p.client, HTTPHeader: header}) //nolint:bodyclose // the socket owns the body
	must(p.t, err)
	p.t.Cleanup(func() { _ = ws.CloseNow() })
	ws.SetReadLimit(api.MaxMessage)
	c := yjsClient{&client{Conn: ws, t: p.t}}
	c.say(yjstest.Ask())
	c.hear()
	c.hear()
	return c
}

func (c yjsClient) say(message []byte) {
	c.t.Helper()
	must(c.t, c.Write(context.Background(), websocket.MessageBinary, message))
}

func (c yjsClient) hear() []byte {
	c.t.Helper()
	_, message, err := c.Read(context.Background())
	must(c.t, err)
	return message
}

var yjsSignOfLife = []byte{1, 1, 0}

func (c yjsClient) want(message []byte) {
	c.t.Helper()
	got := c.hear()
	for tries := 0; bytes.Equal(got, yjsSignOfLife) && tries < 10; tries++ {
		got = c.hear()
	}
	if !bytes.Equal(got, message) {
		c.t.Fatalf("got %.50x, want %.50x", got, message)
	}
}

func (c yjsClient) wantEnd(code websocket.StatusCode, reason string) {
	c.t.Helper()
	for {
		if _, _, err := c.Read(context.Background()); err != nil {
			if websocket.CloseStatus(err) != code || !strings.Contains(err.Error(), reason) {
				c.t.Errorf("got %v, want %v with a reason that mentions %q", err, code, reason)
			}
			return
		}
	}
}

func TestYjsRoomIsTheWholePathDecodedOnce(t *testing.T) {
	log := new(yjsLog)
	p := start(t, log.service())
	for path, want := range map[string]string{
		"a/b//c/":             "a/b//c/",
		"a%2Fb":               "a/b",
		"a b+ü😀|?x=1&x=2&y;z": "a b+ü😀|",
		"100%25%2520":         "100%%20",
	} {
		p.openRoom(path, nil)
		same(t, log.name, want)
	}
}

func TestYjsHandshakeIsRefusedWithAProblem(t *testing.T) {
	lim := defaultLimits
	lim.allWatches = 2
	p := startWith(t, Config{Service: new(yjsLog).service(), Tokens: authority}, lim)
	token := mint(t, auth.Read, "team/")
	refusal := func(path string) reply {
		res, err := p.client.Do(newRequest(t, "GET /v1/yjs/"+path, nil))
		must(t, err)
		defer res.Body.Close()
		return readReply(t, res)
	}
	refusal("team/a").wantProblem(401, api.Unauthorized, "needs a token")
	refusal("team/a?token=x").wantProblem(401, api.Unauthorized, "token")
	refusal("other?token="+token).wantProblem(403, api.Forbidden, "team/")
	refusal("team/a?token="+mint(t, auth.Join, "")).wantProblem(403, api.Forbidden, "scope")
	refusal("?token="+token).wantProblem(400, api.Invalid, "name is empty")
	refusal("team/a?token="+token).wantProblem(426, api.Invalid, "docs/yjs.md")
	p.openRoom("team/a", http.Header{"Authorization": {"Bearer " + token}})
	refusal("team/a?token="+token).wantProblem(429, api.Overloaded, "watches")
}

func TestYjsReaderIsKeptAliveUntilItsTokenExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := new(yjsLog)
		c := startGuarded(t, log.service()).openRoom("d?token="+mint(t, auth.Read, ""), nil)
		c.say(yjstest.Awareness(7, 1, "{}"))
		c.say(yjstest.Answer(yjstest.Typed(7, 0, "a")))
		same(t, c.hear()[0], 2) // permission denied
		for began := time.Now(); time.Since(began) < 59*time.Minute; {
			last := time.Now()
			if same(t, c.hear(), yjsSignOfLife); time.Since(last) > 15*time.Second {
				t.Fatalf("the peer was silent for %v", time.Since(last))
			}
		}
		c.wantEnd(statusUnauthorized, "expired")
		same(t, len(log.patches), 0)
	})
}

func TestYjsCloseCodeSaysWhetherToComeBack(t *testing.T) {
	for code, want := range map[api.Code]websocket.StatusCode{
		api.TooLarge: 4413, api.WrongType: 4409, api.Internal: 1011,
		api.Overloaded: 1013, api.Unavailable: 1013, api.OutcomeUnknown: 1013, api.DiskFull: 1013,
	} {
		log := &yjsLog{refusal: api.Errorf(code, "%s", strings.Repeat("語", 100))}
		c := start(t, log.service()).openRoom("d", nil)
		c.say(yjstest.Update(yjstest.Typed(7, 0, "a")))
		c.wantEnd(want, string(code)+": 語")
	}
	p := start(t, new(yjsLog).service())
	c := p.openRoom("d", nil)
	must(t, c.Write(t.Context(), websocket.MessageText, []byte("hello")))
	c.wantEnd(4400, "text message")

	c = p.openRoom("d", nil)
	var closing sync.WaitGroup
	defer closing.Wait()
	closing.Go(p.Close)
	c.wantEnd(websocket.StatusGoingAway, "shutting down")
}

func TestYjsClientThatStopsReadingDelaysNobodyAndIsDropped(t *testing.T) {
	for name, size := range map[string]int{"by its deadline": 1, "by its backlog": 12 << 20} {
		t.Run(name, func(t *testing.T) {
			if size > 1 && testing.Short() {
				t.Skip("sends 36 MiB")
			}
			synctest.Test(t, func(t *testing.T) {
				p := start(t, new(yjsLog).service())
				stuck, writer, began := p.openRoom("d", nil), p.openRoom("d", nil), time.Now()
				stuck.say(yjstest.Awareness(9, 1, "{}"))
				writer.want(yjstest.Awareness(9, 1, "{}"))
				for i := range 3 {
					update := yjstest.Update(yjstest.Typed(7, uint64(i*size), strings.Repeat("a", size)))
					writer.say(update)
					writer.want(update)
				}
				if waited := time.Since(began); waited > 0 {
					t.Errorf("the writer waited for %v", waited)
				}
				writer.want(yjstest.Awareness(9, 1, "null"))
				if dropped := time.Since(began) == 0; dropped != (size > 1) {
					t.Errorf("dropped after %v", time.Since(began))
				}
			})
		})
	}
}

func TestYjsPresenceThatIsNotRenewedExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, began := start(t, new(yjsLog).service()).openRoom("d", nil), time.Now()
		c.say(yjstest.Awareness(7, 1, "{}"))
		c.want(yjstest.Awareness(7, 1, "{}"))
		c.want(yjstest.Awareness(7, 1, "null"))
		if after := time.Since(began); after < 30*time.Second || after > 33*time.Second {
			t.Errorf("it expired after %v", after)
		}
	})
}

func TestYjsRoomsStayWithinTheirBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lim := defaultLimits
		lim.held = 1 << 20
		p := startWith(t, Config{Service: new(yjsLog).service()}, lim)
		held := &p.adapters["/v1/yjs/"].(*yjsAdapter).held
		c := p.openRoom("d", nil)
		for client := range uint64(4) {
			update := yjstest.Update(yjstest.Typed(client, 0, strings.Repeat("a", 200<<10)))
			if c.say(update); client < 3 {
				c.want(update)
			}
		}
		c.wantEnd(websocket.StatusTryAgainLater, "no memory")
		synctest.Wait()
		same(t, held.used.Load(), 0)
	})
}

func TestYjsNewcomerWaitsForRoomAmongTheResults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		lim := defaultLimits
		lim.held = 1 << 20
		whole := yjstest.Typed(7, 0, strings.Repeat("a", 350<<10))
		p := startWith(t, Config{Service: (&yjsLog{patches: [][]byte{whole}}).service()}, lim)
		clients := []yjsClient{p.openRoom("d", nil), p.openRoom("d", nil), p.openRoom("d", nil)}
		began := time.Now()
		for _, c := range clients { // the first two never take their answers
			synctest.Wait()
			c.say(yjstest.Ask())
		}
		clients[2].want(yjstest.Answer(whole))
		if waited := time.Since(began); waited < lim.pressedStall {
			t.Errorf("three answers were held at once, after %v", waited)
		}
	})
}
