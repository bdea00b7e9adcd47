package uct

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
)

// naive is one name as the documentation describes it: it keeps every patch and
// every past content, and forgets no key.
type naive struct {
	kind          api.Type
	patches       [][]byte // by timestamp - 1
	texts         []string // by timestamp
	trimmed, base uint64
	snapshot      []byte
	snapshotAt    uint64
	keys          map[string]naiveKey
}

type naiveKey struct {
	write    string
	response api.Response
	aborted  bool
}

func (n *naive) now() uint64 { return uint64(len(n.patches)) }

func (n *naive) write(req api.Request) (api.Response, api.Code) {
	known, seen := n.keys[req.Key]
	if req.Op == api.OpResolve {
		if !seen {
			n.keys[req.Key] = naiveKey{aborted: true}
		}
		last := cmp.Or(known.response.Last, known.response.Trimmed)
		return api.Response{Committed: seen && !known.aborted, First: known.response.First, Last: last}, ""
	}
	at := req.Through
	if req.At != nil {
		at = *req.At
	}
	identity := fmt.Sprintf("%s %q %q %d", req.Op, req.Patches, req.Data, at)
	switch {
	case known.aborted:
		return api.Response{}, api.Aborted
	case seen && known.write != identity:
		return api.Response{}, api.KeyReused
	case seen:
		known.response.Duplicate = true
		return known.response, ""
	}
	var resp api.Response
	switch {
	case req.Op == api.OpUpdate:
		var code api.Code
		if resp, code = n.update(req); code != "" {
			return resp, code
		}
	case n.kind == "":
		return resp, api.NotFound
	case req.Op == api.OpDelete:
		n.kind, n.snapshot, n.trimmed, n.base = "", nil, n.now(), n.now()
		n.texts[n.now()] = ""
	case req.Op == api.OpPutSnapshot && n.kind != api.Log:
		return resp, api.WrongType
	case at > n.now():
		return resp, api.Invalid
	case req.Op == api.OpTrim:
		n.trimmed = max(n.trimmed, at)
		resp.Trimmed = n.trimmed
	case n.base > 0 && at <= n.base:
		return resp, api.Invalid
	case n.snapshot != nil && at < n.snapshotAt:
		return resp, api.Conflict
	default:
		n.snapshot, n.snapshotAt, resp.Timestamp = req.Data, at, at
	}
	n.keys[req.Key] = naiveKey{write: identity, response: resp}
	return resp, ""
}

func (n *naive) update(req api.Request) (api.Response, api.Code) {
	kind := cmp.Or(n.kind, req.Type, api.Log)
	if req.Type != "" && req.Type != kind {
		return api.Response{}, api.WrongType
	}
	if req.Expect != nil && *req.Expect != n.now() {
		return api.Response{}, api.Conflict
	}
	text := []rune(n.texts[n.now()])
	var texts []string
	for _, patch := range req.Patches {
		var splices [][]any
		_ = json.Unmarshal(patch, &splices)
		if s := splices[0]; kind == api.Text {
			position, deleted := int(s[0].(float64)), int(s[1].(float64))
			if position+deleted > len(text) {
				return api.Response{}, api.BadPatch
			}
			text = slices.Replace(text, position, position+deleted, []rune(s[2].(string))...)
		}
		texts = append(texts, string(text))
	}
	first := n.now() + 1
	n.kind, n.patches, n.texts = kind, append(n.patches, req.Patches...), append(n.texts, texts...)
	return api.Response{First: first, Last: n.now()}, ""
}

func (n *naive) read(req api.Request) (api.Response, api.Code) {
	resp := api.Response{Type: n.kind, Timestamp: n.now(), Trimmed: n.trimmed}
	switch {
	case n.kind == "":
		return resp, api.NotFound
	case req.Op == api.OpGetSnapshot && n.kind != api.Log:
		return resp, api.WrongType
	case req.Op == api.OpGetSnapshot && n.snapshot == nil:
		return resp, api.NotFound
	case req.Op == api.OpGetSnapshot:
		return api.Response{Timestamp: n.snapshotAt, Data: n.snapshot}, ""
	case req.Op == api.OpPatches && req.After < n.trimmed, req.Op == api.OpGet && *req.At < n.trimmed:
		return resp, api.Trimmed
	case req.Op == api.OpPatches && req.After < n.now():
		resp.First, resp.Patches = req.After+1, n.patches[req.After:min(n.now(), req.After+uint64(req.Limit))]
	case req.Op == api.OpGet && *req.At > n.now():
		return resp, api.Invalid
	case req.Op == api.OpGet:
		resp.Timestamp, resp.Data = *req.At, []byte(n.texts[*req.At])
	}
	return resp, ""
}

func agree(t *rapid.T, req api.Request, got *api.Response, err error, want api.Response, code api.Code) {
	if api.CodeOf(err) != code {
		t.Fatalf("%s of %q: got %v, want %q", req.Op, req.Name, err, code)
	}
	if err != nil {
		return
	}
	sameData := string(got.Data) == string(want.Data)
	got.Data, want.Data = nil, nil
	if !sameData || !reflect.DeepEqual(*got, want) {
		t.Fatalf("%s of %q: got %+v, want %+v (same data: %v)", req.Op, req.Name, *got, want, sameData)
	}
}

func drawWrite(t *rapid.T, name string, n *naive) api.Request {
	near := rapid.Uint64Range(0, n.now()+1)
	req := api.Request{Name: name, Key: fmt.Sprint("key-", rapid.IntRange(0, 200).Draw(t, "key"))}
	switch choice := rapid.IntRange(0, 15).Draw(t, "op"); choice {
	case 12:
		req.Op = api.OpResolve
	case 13:
		req.Op, req.Through = api.OpTrim, near.Draw(t, "through")
	case 14:
		req.Op, req.At, req.Data = api.OpPutSnapshot, new(near.Draw(t, "at")), []byte(rapid.StringN(1, 3, -1).Draw(t, "data"))
	case 15:
		req.Op = api.OpDelete
	default:
		req.Op, req.Type = api.OpUpdate, rapid.SampledFrom([]api.Type{api.Text, "", api.Text, api.Log}).Draw(t, "type")
		if choice == 11 {
			req.Expect = new(near.Draw(t, "expect"))
		}
		length := len([]rune(n.texts[n.now()]))
		for range rapid.IntRange(1, 3).Draw(t, "patches") {
			// The long insertions bring checkpoints due.
			inserted := strings.Repeat("a😀", rapid.SampledFrom([]int{0, 1, 7, 20_000}).Draw(t, "size"))
			position := rapid.IntRange(0, length).Draw(t, "position")
			deleted := rapid.SampledFrom([]int{0, length - position, 1}).Draw(t, "deleted")
			req.Patches = append(req.Patches, []byte(splice(position, deleted, inserted)))
			length = max(0, length-deleted) + len([]rune(inserted))
		}
	}
	return req
}

func TestTheMachineAgreesWithANaiveModel(t *testing.T) {
	names := []string{"a", "a/b", "b"}
	rapid.Check(t, func(t *rapid.T) {
		h := newHolder(t)
		model := map[string]*naive{}
		for _, name := range names {
			model[name] = &naive{texts: []string{""}, keys: map[string]naiveKey{}}
		}
		var sent []api.Request
		var elapsed time.Duration
		t.Repeat(map[string]func(*rapid.T){
			"entry": func(t *rapid.T) {
				var reqs []api.Request
				var want []api.Response
				var codes []api.Code
				for range rapid.IntRange(1, 6).Draw(t, "commands") {
					name := rapid.SampledFrom(names).Draw(t, "name")
					req := drawWrite(t, name, model[name])
					if len(sent) > 0 && rapid.IntRange(0, 5).Draw(t, "retry") == 5 {
						req = sent[rapid.IntRange(0, len(sent)-1).Draw(t, "which")]
					}
					resp, code := model[req.Name].write(req)
					reqs, want, codes, sent = append(reqs, req), append(want, resp), append(codes, code), append(sent, req)
				}
				for i, outcome := range h.entry(elapsed, reqs...) {
					agree(t, reqs[i], outcome.Response, outcome.Err, want[i], codes[i])
				}
				elapsed = 0
			},
			"restart": func(*rapid.T) { h.machine = Machine{} },
			"warm":    func(*rapid.T) { h.warm() },
			"next generation": func(t *rapid.T) {
				if h.state.Generation > 0 {
					t.Skip("a second would forget keys")
				}
				elapsed = generationLength
			},
			"": func(t *rapid.T) {
				var listed []api.Doc
				for _, name := range slices.Sorted(maps.Keys(model)) {
					n := model[name]
					at := rapid.Uint64Range(0, n.now()+1).Draw(t, "at")
					for _, req := range []api.Request{
						{Op: api.OpGet, Name: name, At: &at}, {Op: api.OpGet, Name: name, At: new(n.now())},
						{Op: api.OpPatches, Name: name, After: at, Limit: 3}, {Op: api.OpGetSnapshot, Name: name},
					} {
						got, err := h.do(req)
						want, code := n.read(req)
						agree(t, req, got, err, want, code)
					}
					if n.kind != "" {
						listed = append(listed, api.Doc{Name: name, Type: n.kind, Timestamp: n.now()})
					}
				}
				got, err := h.do(api.Request{Op: api.OpList})
				agree(t, api.Request{Op: api.OpList}, got, err, api.Response{Docs: listed}, "")
			},
		})
	})
}
