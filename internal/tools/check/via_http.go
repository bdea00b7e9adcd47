package check

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// maxReply is far above a full page of a run's patches.
const maxReply = 8 << 20

// address is where clients reach one peer.
type address struct{ name, url string }

// viaHTTP sends each request once, to one peer, so that its reply is that
// peer's own word.
type viaHTTP struct {
	address
	web *http.Client
}

func (v viaHTTP) String() string { return v.name }

// body has the fields of every reply, problem and event.
type body struct {
	Code        api.Code
	Detail      string
	First, Last uint64
	Duplicate   bool
	Outcome     string
	Timestamp   uint64
	Trimmed     uint64
	Content     json.RawMessage
	Signal      []byte
	Docs        []api.Doc
	Cursor      string
	api.Group
	Patch   json.RawMessage
	Patches []body
}

func (b body) patch(kind api.Type) (trial.Patch, error) {
	data := []byte(b.Patch)
	var err error
	if kind == api.Log {
		data = nil
		err = json.Unmarshal(b.Patch, &data)
	}
	return trial.Patch{Timestamp: b.Timestamp, Data: string(data)}, err
}

func (v viaHTTP) send(ctx context.Context, req trial.Request) (*http.Response, error) {
	method, target, header, payload := httpRequest(req)
	r, err := http.NewRequestWithContext(ctx, method, v.url+target, bytes.NewReader(payload))
	if err != nil {
		return nil, err
	}
	r.Header = header
	return v.web.Do(r)
}

func (v viaHTTP) Do(ctx context.Context, req trial.Request) trial.Reply {
	resp, err := v.send(ctx, req)
	if err != nil {
		return httpFailure(err)
	}
	defer resp.Body.Close()
	return readReply(resp, req)
}

func readReply(resp *http.Response, req trial.Request) trial.Reply {
	text, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if err != nil {
		return httpFailure(err)
	}
	switch {
	case resp.StatusCode == http.StatusNoContent && (req.Op == api.OpDelete || req.Op == api.OpSignal):
		return trial.Reply{Committed: req.Op.Writes()}
	case resp.StatusCode == http.StatusOK && req.Op == api.OpGetSnapshot:
		at, err := strconv.ParseUint(resp.Header.Get("Ctrm-Timestamp"), 10, 64)
		if err != nil {
			return malformed(fmt.Sprint(resp.Header))
		}
		return trial.Reply{Timestamp: at, Content: string(text)}
	}
	var b body
	if err := json.Unmarshal(text, &b); err != nil || (b.Code == "") != (resp.StatusCode == http.StatusOK) {
		return malformed(resp.Status + " " + string(text))
	}
	r := trial.Reply{
		Code: b.Code, Detail: b.Detail, First: b.First, Last: b.Last, Duplicate: b.Duplicate,
		Timestamp: b.Timestamp, Trimmed: b.Trimmed, Docs: b.Docs, Next: b.Cursor,
	}
	switch {
	case b.Code != "":
	case req.Op.Writes():
		r.Committed = req.Op != api.OpResolve || b.Outcome == "committed"
	case req.Op == api.OpLocate:
		r.Group = &b.Group
	case req.Op == api.OpGet && req.Type == api.JSON:
		r.Content = string(b.Content)
	case req.Op == api.OpGet && json.Unmarshal(b.Content, &r.Content) != nil:
		return malformed(string(text))
	}
	for _, row := range b.Patches {
		p, err := row.patch(req.Type)
		if err != nil {
			return malformed(string(text))
		}
		r.Read = append(r.Read, p)
	}
	return r
}

func (v viaHTTP) Watch(ctx context.Context, req trial.Request, deliver func(trial.Patch) bool) trial.Reply {
	resp, err := v.send(ctx, req)
	if err != nil {
		return httpFailure(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return readReply(resp, req)
	}
	lines, fields := bufio.NewScanner(resp.Body), map[string]string{}
	lines.Buffer(nil, maxReply)
	for lines.Scan() {
		// Only a blank line completes an event, so one that a kill cut short
		// is never read.
		if name, value, _ := strings.Cut(lines.Text(), ": "); lines.Text() != "" {
			fields[name] = value
			continue
		}
		if data, ok := fields["data"]; ok {
			var b body
			if json.Unmarshal([]byte(data), &b) != nil {
				return malformed(data)
			}
			if fields["event"] == "error" {
				return trial.Reply{Code: cmp.Or(b.Code, api.Internal), Detail: b.Detail, Trimmed: b.Trimmed}
			}
			p, err := b.patch(req.Type)
			id := fmt.Sprint(p.Timestamp)
			if fields["event"] == "signal" {
				p, err, id = trial.Patch{Data: string(b.Signal)}, nil, ""
			}
			if err != nil || fields["id"] != id {
				return malformed(fmt.Sprint(fields))
			}
			if !deliver(p) {
				return trial.Reply{}
			}
		}
		clear(fields)
	}
	if err := cmp.Or(lines.Err(), ctx.Err()); err != nil {
		return httpFailure(err)
	}
	return trial.EndedInSilence
}

func malformed(text string) trial.Reply {
	return trial.Reply{Code: api.Internal, Detail: fmt.Sprintf("the reply is malformed: %.200q", text)}
}

func httpFailure(err error) trial.Reply {
	if e, ok := errors.AsType[*net.OpError](err); ok && e.Op == "dial" {
		return trial.Reply{Code: trial.Unreachable, Detail: e.Error()}
	}
	return trial.Reply{Code: trial.NoAnswer, Detail: err.Error()}
}
