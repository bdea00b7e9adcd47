package httpapi

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

var handshake = []string{"Connection", "Upgrade", "Upgrade", "websocket", "Sec-WebSocket-Version", "13", "Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA=="}

// fields is a frame as a client in another language would build it.
type fields = map[string]any

func watchFrame(id int) fields     { return fields{"id": id, "op": "watch", "name": "d"} }
func getFrame(id int) fields       { return fields{"id": id, "op": "get", "name": "d"} }
func cancelFrame(id int) fields    { return fields{"id": id, "cancel": true} }
func creditFrame(id, n int) fields { return fields{"id": id, "credit": n} }

func updateFrame(id int, patch string) fields {
	return fields{"id": id, "op": "update", "name": "d", "key": "k", "patches": patches(patch)}
}

// client reads only when a test asks for a frame.
type client struct {
	*websocket.Conn
	t        testing.TB
	unread   []byte
	messages int
}

func (p *peer) connect() *client { return p.connectWith([]string{api.Subprotocol}, nil) }

func (p *peer) connectWith(subprotocols []string, header http.Header) *client {
	p.t.Helper()
	opts := &websocket.DialOptions{HTTPClient: p.client, HTTPHeader: header, Subprotocols: subprotocols, CompressionMode: websocket.CompressionContextTakeover}
	ws, res, err := websocket.Dial(p.t.Context(), "ws://localhost/v1/connect", opts) //nolint:bodyclose // the socket owns the body
	must(p.t, err)
	p.t.Cleanup(func() { _ = ws.CloseNow() })
	same(p.t, res.Header.Get("Sec-WebSocket-Extensions"), "")
	ws.SetReadLimit(api.MaxMessage)
	return &client{Conn: ws, t: p.t}
}

func encode(frames ...any) (message []byte) {
	for _, f := range frames {
		message = wire.Append(message, f)
	}
	return message
}

func numbered(n int, frame func(id int) fields) []any {
	frames := make([]any, n)
	for id := range frames {
		frames[id] = frame(id)
	}
	return frames
}

func (c *client) send(frames ...any) {
	c.t.Helper()
	must(c.t, c.Write(context.Background(), websocket.MessageBinary, encode(frames...)))
}

func (c *client) tryNext() (f api.ServerFrame, err error) {
	if len(c.unread) == 0 {
		if _, c.unread, err = c.Read(context.Background()); err != nil {
			return f, err
		}
		c.messages++
	}
	c.unread, err = wire.Next(c.unread, &f)
	return f, err
}

func (c *client) next() api.ServerFrame {
	c.t.Helper()
	f, err := c.tryNext()
	must(c.t, err)
	return f
}

func (c *client) wantError(id uint64, code api.Code, detail string) api.ServerFrame {
	c.t.Helper()
	f := c.next()
	if f.ID != id || f.More || f.Result != nil || f.Error == nil || f.Error.Code != code || !strings.Contains(f.Error.Detail, detail) {
		c.t.Fatalf("got %.300s, want a last frame for %d with %s that mentions %q", marshal(f), id, code, detail)
	}
	return f
}

// wantServing checks that the next frame is the answer to a new request.
func (c *client) wantServing() {
	c.t.Helper()
	c.send(fields{"id": 1 << 40, "op": "status"})
	if f := c.next(); f.ID != 1<<40 || f.Result == nil {
		c.t.Fatalf("got %.300s, want only the answer to a new request", marshal(f))
	}
}

// wantClose returns the frames that come before the socket closes.
func (c *client) wantClose(code websocket.StatusCode, reason string) (frames []api.ServerFrame) {
	c.t.Helper()
	for {
		f, err := c.tryNext()
		if err == nil {
			frames = append(frames, f)
			continue
		}
		if e, ok := errors.AsType[websocket.CloseError](err); !ok || e.Code != code || !strings.Contains(e.Reason, reason) {
			c.t.Errorf("got %v, want %v with a reason that mentions %q", err, code, reason)
		}
		return frames
	}
}

// blocking returns a service whose requests, but for status, wait for release.
func blocking(release <-chan struct{}) *script {
	return &script{do: func(ctx context.Context, req *api.Request) (*api.Response, error) {
		if req.Op != api.OpStatus {
			select {
			case <-release:
			case <-ctx.Done():
			}
		}
		return &api.Response{}, ctx.Err()
	}}
}

func TestSocketOpensWithOrWithoutTheSubprotocol(t *testing.T) {
	p := start(t, &script{})
	for _, want := range []string{"", "ctrm.v1"} {
		c := p.connectWith(strings.Fields(want), nil)
		same(t, c.Subprotocol(), want)
		c.wantServing()
	}
}

func TestBadHandshakeIsAProblem(t *testing.T) {
	p := start(t, &script{})
	p.call("GET /v1/connect", "").wantHeader("Upgrade", "websocket").wantProblem(426, api.Invalid, "handshake")
	p.call("GET /v1/connect", "", handshake[:4]...).wantProblem(400, api.Invalid, "version")
}

func TestFramesCarryRequestsResultsAndErrors(t *testing.T) {
	res := &api.Response{First: 3, Last: 4, Duplicate: true}
	service, got := recording(res)
	c := start(t, service).connect()
	for range 3 { // an ID is free again after its last frame
		c.send(fields{"id": 7, "op": "update", "name": "d", "patches": []any{[]byte{0xff}, "str"}, "expect": 0, "at": nil, "key": "k", "call": 9, "attempt": 1, "wait_ms": 50})
		same(t, <-got, api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("\xff", "str"), Expect: new(uint64(0)), Key: "k", Call: 9, Attempt: 1, WaitMillis: 50})
		same(t, c.next(), api.ServerFrame{ID: 7, Result: res})
	}

	conflict := &api.Error{Code: api.Conflict, Detail: "why", Timestamp: 5}
	c = start(t, answering(nil, conflict)).connect()
	c.send(updateFrame(1, "x"))
	same(t, c.next(), api.ServerFrame{ID: 1, Error: conflict})

	c = start(t, answering(nil, nil)).connect()
	c.send(fields{"id": 1, "op": "delete", "name": "d"})
	same(t, c.next(), api.ServerFrame{ID: 1, Result: &api.Response{}})
}

func TestBadRequestFailsAloneAndNeverReachesTheService(t *testing.T) {
	c := start(t, &script{}).connect()
	for detail, f := range map[string]fields{
		`no field "expcet"`:   {"op": "update", "name": "d", "patches": patches("x"), "expcet": 1},
		`no field "Expect"`:   {"op": "update", "name": "d", "patches": patches("x"), "Expect": nil},
		`no field "unknown"`:  {"op": "status", "unknown": ""},
		`no field "Op"`:       {"Op": "status"},
		"has no op":           {"name": "d"},
		"remove expect":       {"op": "delete", "name": "d", "expect": 1},
		"only its id":         {"op": "watch", "name": "d", "credit": 1},
		`no operation "sing"`: {"op": "sing"},
		"xxx…":                {"op": filler(100_000)},
	} {
		f["id"] = 5
		c.send(f)
		c.wantError(5, api.Invalid, detail)
	}
	c.wantServing()
}

func TestBreachOfProtocolClosesTheSocketWithAReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, &script{})
		for _, c := range []struct {
			message []byte
			code    websocket.StatusCode
			reason  string
		}{
			{[]byte(`{"id":1}`), websocket.StatusInvalidFramePayloadData, "not a msgpack map"},
			{encode([]any{1, "status"}), websocket.StatusInvalidFramePayloadData, "not a msgpack map"},
			{encode(getFrame(1))[:9], websocket.StatusInvalidFramePayloadData, "cut short"},
			{encode(fields{"id": 1, "op": "update", "expect": "3"}), websocket.StatusInvalidFramePayloadData, "cannot decode"},
			{encode(fields{"id": 1, "op": "update", "expect": -1}), websocket.StatusInvalidFramePayloadData, "cannot decode"},
			{encode(watchFrame(4), getFrame(4)), websocket.StatusPolicyViolation, "id 4 is in use"},
			{encode(watchFrame(4), fields{"id": 4, "credits": 1}), websocket.StatusPolicyViolation, `no field "credits"`},
			{make([]byte, api.MaxMessage+1), websocket.StatusMessageTooBig, "send smaller"},
		} {
			client := p.connect()
			// The rest of a refused message may or may not be taken.
			var sending sync.WaitGroup
			sending.Go(func() { _ = client.Write(context.Background(), websocket.MessageBinary, c.message) })
			client.wantClose(c.code, c.reason)
			sending.Wait()
		}

		c := p.connect()
		must(t, c.Write(t.Context(), websocket.MessageText, []byte("hello")))
		c.wantClose(websocket.StatusUnsupportedData, "binary")
	})
}

func TestLargestSnapshotPassesBothWays(t *testing.T) {
	c := startOnTCP(t, &script{do: func(_ context.Context, req *api.Request) (*api.Response, error) {
		return &api.Response{Data: req.Data}, nil
	}}).connect()
	c.send(fields{"id": 1, "op": "put_snapshot", "name": "d", "at": 1, "data": make([]byte, api.MaxContent)})
	same(t, len(c.next().Result.Data), api.MaxContent)
}

func TestIdleSocketStaysOpenButAMessageMustAdvance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, &script{}).connect()
		c.wantServing()
		time.Sleep(time.Hour)
		c.wantServing()
		w, err := c.Writer(t.Context(), websocket.MessageBinary)
		must(t, err)
		_, err = w.Write(make([]byte, 8192))
		must(t, err)
		c.wantClose(websocket.StatusPolicyViolation, "stalled")
	})
}

func TestCloseGivesEveryOperationItsLastFrame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, blocking(nil))
		c := p.connect()
		c.send(watchFrame(0), getFrame(1), updateFrame(2, "x"))
		same(t, c.next().More, true)
		synctest.Wait()
		go p.Close()
		codes := make([]api.Code, 3)
		for _, f := range c.wantClose(websocket.StatusGoingAway, "shutting down") {
			codes[f.ID] += f.Error.Code
		}
		same(t, codes, []api.Code{api.Unavailable, api.Unavailable, api.OutcomeUnknown})
	})
}

func TestHangingUpCancelsOperations(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := start(t, blocking(nil))
		c := p.connect()
		c.send(watchFrame(0), updateFrame(1, "x"))
		c.next()
		must(t, c.CloseNow())
		p.streams.Wait()
		same(t, p.requests.used.Load(), 0)
	})
}

func FuzzFrame(f *testing.F) {
	f.Add(encode(updateFrame(1, "x"), cancelFrame(1)))
	f.Add(encode(fields{"id": 1, "other": fields{"nested": []any{1.5, nil}}}))
	f.Add([]byte("\x81\xa0\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for len(data) > 0 {
			var got, again frame
			rest, err := got.decode(data)
			if err != nil {
				return
			}
			if len(rest) >= len(data) {
				t.Fatal("decoding did not advance")
			}
			canonical := wire.Marshal(&got.ClientFrame)
			_, err = again.decode(canonical)
			must(t, err)
			same(t, again.unknown, "")
			same(t, wire.Marshal(&again.ClientFrame), canonical)
			data = rest
		}
	})
}

// BenchmarkSocketUpdates keeps 256 updates of 100 bytes in flight. The client's
// share of the work is included.
func BenchmarkSocketUpdates(b *testing.B) {
	const writers = 256
	c := startOnTCP(b, &script{}).connect()
	message := encode(numbered(writers, func(id int) fields { return updateFrame(id, filler(100)) })...)
	b.ReportAllocs()
	for n := 0; b.Loop(); n++ {
		if n%writers == 0 {
			must(b, c.Write(context.Background(), websocket.MessageBinary, message))
		}
		if _, err := c.tryNext(); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N)/float64(c.messages), "replies/message")
}
