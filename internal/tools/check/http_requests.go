package check

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// httpRequest words a request as docs/api.md says.
func httpRequest(req trial.Request) (method, target string, header http.Header, payload []byte) {
	method, target, header, payload = http.MethodGet, "/v1/docs/"+url.PathEscape(req.Document), http.Header{}, []byte(req.Data)
	query := url.Values{}
	set := func(name string, value any, given bool) {
		if given {
			query.Set(name, fmt.Sprint(value))
		}
	}
	switch req.Op {
	case api.OpUpdate:
		route := "/patches"
		if method, payload = http.MethodPost, []byte(req.Patches[0]); len(req.Patches) > 1 {
			route, payload = "/batch", batchOf(req)
		}
		target += route
		set("type", req.Type, true)
	case api.OpResolve:
		method, target = http.MethodPost, target+"/updates/"+url.PathEscape(req.Key)+"/resolve"
	case api.OpPutSnapshot:
		method, target = http.MethodPut, target+"/snapshot"
	case api.OpTrim:
		method, target = http.MethodPost, target+"/trim"
		set("through", req.Through, true)
	case api.OpDelete:
		method = http.MethodDelete
	case api.OpSeed:
		method, target = http.MethodPut, target+"/seed"
		set("through", req.Through, true)
		set("type", req.Type, req.Type != "")
	case api.OpSignal:
		method, target = http.MethodPost, target+"/signals"
	case api.OpPatches:
		target += "/patches"
		set("after", req.After, true)
	case api.OpGetSnapshot:
		target += "/snapshot"
	case api.OpLocate:
		target += "/group"
	case api.OpList:
		target = "/v1/docs"
	case api.OpWatch:
		target += "/watch"
		if set("after", req.After, !req.Seen); req.Seen {
			header.Set("Last-Event-ID", fmt.Sprint(req.After))
		}
	default:
	}
	if req.Op.Writes() && req.Op != api.OpResolve {
		// net/http repeats a request that has this header in its usual spelling.
		// A refusal of the repeat would hide an attempt that is in doubt.
		header["idempotency-key"] = []string{req.Key}
	}
	if req.Expect != nil {
		set("expect", *req.Expect, true)
	}
	if req.At != nil {
		set("at", *req.At, true)
	}
	set("limit", req.Limit, req.Limit > 0)
	set("prefix", req.Prefix, req.Prefix != "")
	set("cursor", req.Cursor, req.Cursor != "")
	set("stale", true, req.Stale)
	set("deleted", true, req.Deleted)
	set("signals", true, req.Signals)
	return method, target + "?" + query.Encode(), header, payload
}

func batchOf(req trial.Request) []byte {
	patches := make([]any, len(req.Patches))
	for i, p := range req.Patches {
		if patches[i] = json.RawMessage(p); req.Type == api.Log {
			patches[i] = []byte(p)
		}
	}
	payload, _ := json.Marshal(map[string]any{"patches": patches}) // a run's other patches are JSON
	return payload
}
