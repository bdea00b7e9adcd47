package httpapi

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
)

func TestRoutesTranslateRequestsAndResults(t *testing.T) {
	group := api.Group{Prefix: "01", Responsible: "p", Members: []api.Member{{Peer: "p", Voter: true}, {Peer: "q"}}}
	const groupJSON = `{"prefix":"01","responsible":"p","members":[{"peer":"p","voter":true},{"peer":"q","voter":false}]}`
	for _, c := range []struct {
		line, body, key string
		want            api.Request
		res             api.Response
		reply           string
	}{
		{line: "POST /v1/docs/d/patches", body: "a=\x00&b",
			want: api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("a=\x00&b")},
			res:  api.Response{First: 7, Last: 7}, reply: `{"first":7,"last":7}`},
		{line: "POST /v1/docs/d/patches?type=text&expect=0", body: "[ ]", key: `"k%2F"`,
			want: api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("[ ]"), Type: api.Text, Expect: new(uint64(0)), Key: `"k%2F"`},
			res:  api.Response{First: 1, Last: 1, Duplicate: true}, reply: `{"first":1,"last":1,"duplicate":true}`},
		{line: "POST /v1/docs/d/batch?expect=7", body: `{"patches":["YQ==","Yg=="]}`, key: "k",
			want: api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("a", "b"), Type: api.Log, Expect: new(uint64(7)), Key: "k"},
			res:  api.Response{First: 8, Last: 9}, reply: `{"first":8,"last":9}`},
		{line: "POST /v1/docs/d/batch?type=json", body: `{"patches":[[ ]]}`,
			want: api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("[ ]"), Type: api.JSON, Structured: true},
			res:  api.Response{First: 1, Last: 1}, reply: `{"first":1,"last":1}`},
		{line: "POST /v1/docs/d/updates/a%2Fb+/resolve",
			want: api.Request{Op: api.OpResolve, Name: "d", Key: "a/b+"},
			res:  api.Response{Committed: true, First: 7, Last: 8}, reply: `{"outcome":"committed","first":7,"last":8}`},
		{line: "POST /v1/docs/d/updates/../resolve",
			want: api.Request{Op: api.OpResolve, Name: "d", Key: ".."}, reply: `{"outcome":"aborted"}`},
		{line: "GET /v1/docs/%3C%22%3E",
			want:  api.Request{Op: api.OpGet, Name: `<">`},
			res:   api.Response{Type: api.Log, Timestamp: 3, Trimmed: 1},
			reply: `{"name":"<\">","type":"log","timestamp":3,"trimmed":1,"content":null}`},
		{line: "GET /v1/docs/d?at=0&stale=true",
			want:  api.Request{Op: api.OpGet, Name: "d", At: new(uint64(0)), Stale: true},
			res:   api.Response{Type: api.Text},
			reply: `{"name":"d","type":"text","timestamp":0,"trimmed":0,"content":""}`},
		{line: "GET /v1/docs/d?stale=false",
			want:  api.Request{Op: api.OpGet, Name: "d"},
			res:   api.Response{Type: api.Text, Timestamp: 1, Data: []byte("<a>&\"\\\n\x01😀")},
			reply: `{"name":"d","type":"text","timestamp":1,"trimmed":0,"content":"<a>&\"\\\n\u0001😀"}`},
		{line: "GET /v1/docs/d",
			want:  api.Request{Op: api.OpGet, Name: "d"},
			res:   api.Response{Type: api.JSON, Timestamp: 1, Data: []byte(`{"n":12345678901234567890.10,"s":"<"}`)},
			reply: `{"name":"d","type":"json","timestamp":1,"trimmed":0,"content":{"n":12345678901234567890.10,"s":"<"}}`},
		{line: "GET /v1/docs/d/patches",
			want: api.Request{Op: api.OpPatches, Name: "d"},
			res:  api.Response{Type: api.Log, Timestamp: 2}, reply: `{"timestamp":2,"patches":[]}`},
		{line: "GET /v1/docs/d/patches?after=7&limit=2&stale=true",
			want:  api.Request{Op: api.OpPatches, Name: "d", After: 7, Limit: 2, Stale: true},
			res:   api.Response{Type: api.Log, Timestamp: 12, First: 8, Patches: patches("\xff\xfe", "[]")},
			reply: `{"timestamp":12,"patches":[{"timestamp":8,"patch":"//4="},{"timestamp":9,"patch":"W10="}]}`},
		{line: "GET /v1/docs/d/patches?limit=18446744073709551615",
			want:  api.Request{Op: api.OpPatches, Name: "d", Limit: api.MaxPage},
			res:   api.Response{Type: api.Text, Timestamp: 1, First: 1, Patches: patches("[\r\n [0, 0, \"< >\"]\n]\n")},
			reply: `{"timestamp":1,"patches":[{"timestamp":1,"patch":[[0,0,"< >"]]}]}`},
		{line: "PUT /v1/docs/d/snapshot?at=5", body: "state", key: "k",
			want: api.Request{Op: api.OpPutSnapshot, Name: "d", At: new(uint64(5)), Data: []byte("state"), Key: "k"},
			res:  api.Response{Timestamp: 5}, reply: `{"timestamp":5}`},
		{line: "GET /v1/docs/d/snapshot?stale=true",
			want: api.Request{Op: api.OpGetSnapshot, Name: "d", Stale: true},
			res:  api.Response{Timestamp: 5, Data: []byte("<html>\xff\n")}, reply: "<html>\xff"},
		{line: "POST /v1/docs/d/trim?through=0", key: "k",
			want: api.Request{Op: api.OpTrim, Name: "d", Key: "k"}, reply: `{"trimmed":0}`},
		{line: "POST /v1/docs/d/trim?through=4",
			want: api.Request{Op: api.OpTrim, Name: "d", Through: 4},
			res:  api.Response{Trimmed: 6}, reply: `{"trimmed":6}`},
		{line: "PUT /v1/docs/d/seed?through=40&type=text", body: "Hello", key: "k",
			want: api.Request{Op: api.OpSeed, Name: "d", Through: 40, Type: api.Text, Data: []byte("Hello"), Key: "k"},
			res:  api.Response{Trimmed: 40}, reply: `{"trimmed":40}`},
		{line: "GET /v1/docs?deleted=true", want: api.Request{Op: api.OpList, Deleted: true},
			res: api.Response{Docs: []api.Doc{{Name: "d", Timestamp: 2}}}, reply: `{"docs":[{"name":"d","type":"","timestamp":2}]}`},
		{line: "GET /v1/recover", want: api.Request{Op: api.OpLostGroups}, reply: `{"groups":[]}`},
		{line: "GET /v1/recover", want: api.Request{Op: api.OpLostGroups},
			res:   api.Response{Recoveries: []api.Recovery{{Prefix: "0", Lost: []string{"p"}}}},
			reply: `{"groups":[{"prefix":"0","lost":["p"],"survivors":[],"keeper":""}]}`},
		{line: "GET /v1/docs?prefix=", want: api.Request{Op: api.OpList}, reply: `{"docs":[]}`},
		{line: "GET /v1/docs?prefix=a/%2B+&cursor=c&limit=1&stale=true",
			want:  api.Request{Op: api.OpList, Prefix: "a/+ ", Cursor: "c", Limit: 1, Stale: true},
			res:   api.Response{Docs: []api.Doc{{Name: "a&b", Type: api.Text, Timestamp: 2}}, Cursor: "next"},
			reply: `{"docs":[{"name":"a&b","type":"text","timestamp":2}],"cursor":"next"}`},
		{line: "GET /v1/docs/d/group", want: api.Request{Op: api.OpLocate, Name: "d"},
			res: api.Response{Group: &group}, reply: groupJSON},
		{line: "GET /v1/docs/d/group", want: api.Request{Op: api.OpLocate, Name: "d"},
			res: api.Response{Group: &api.Group{}}, reply: `{"prefix":"","responsible":"","members":[]}`},
		{line: "GET /v1/status", want: api.Request{Op: api.OpStatus},
			res:   api.Response{Status: &api.Status{Peer: "p", Cluster: "c", Version: "v", Addresses: []string{"a"}, Groups: []api.Group{group, {}}}},
			reply: `{"peer":"p","cluster":"c","version":"v","addresses":["a"],"groups":[` + groupJSON + `,{"prefix":"","responsible":"","members":[]}]}`},
		{line: "GET /v1/status", want: api.Request{Op: api.OpStatus},
			res: api.Response{Status: &api.Status{}}, reply: `{"peer":"","cluster":"","version":"","addresses":[],"groups":[]}`},
		{line: "GET /v1/cluster", want: api.Request{Op: api.OpCluster},
			res: api.Response{Cluster: &api.Cluster{
				Peer: "p", Addresses: []string{"a"}, Peers: []api.PeerHealth{{Peer: "p", Reachable: true, Groups: 1}},
				Groups: []api.GroupHealth{{Replicas: 3, UnderReplicated: true, Members: []api.MemberHealth{{Peer: "p", Lag: 2}}}},
			}},
			reply: `{"peer":"p","cluster":"","version":"","addresses":["a"],` +
				`"peers":[{"peer":"p","reachable":true,"leaving":false,"url":"","version":"","groups":1}],` +
				`"groups":[{"prefix":"","responsible":"","members":[{"peer":"p","voter":false,"suspected":false,"lag":2}],"replicas":3,"under_replicated":true,"available":false}]}`},
	} {
		t.Run(c.line, func(t *testing.T) {
			service, got := recording(&c.res)
			headers := []string{"Content-Type", "application/x-www-form-urlencoded"}
			if c.key != "" {
				headers = append(headers, "Idempotency-Key", c.key)
			}
			r := start(t, service).call(c.line, c.body, headers...).wantOK().wantHeader("X-Content-Type-Options", "nosniff")
			same(t, <-got, c.want)
			if r.body != c.reply+"\n" {
				t.Errorf("\n got %s\nwant %s", r.body, c.reply)
			}
			if strings.Contains(c.line, "snapshot") {
				r.wantHeader("Ctrm-Timestamp", "5")
			}
		})
	}
}

func TestDeleteRepliesWithNoContent(t *testing.T) {
	service, got := recording(nil)
	r := start(t, service).call("DELETE /v1/docs/d", "", "Idempotency-Key", "k")
	same(t, r.status, http.StatusNoContent)
	same(t, <-got, api.Request{Op: api.OpDelete, Name: "d", Key: "k"})
}

func TestLeaveAndRecoverReplyWithNoContent(t *testing.T) {
	service, got := recording(nil)
	p := start(t, service)
	same(t, p.call("POST /v1/leave", "").status, http.StatusNoContent)
	same(t, <-got, api.Request{Op: api.OpLeave})
	same(t, p.call("POST /v1/recover?prefix=01&keeper=p", "").status, http.StatusNoContent)
	same(t, <-got, api.Request{Op: api.OpRecover, Prefix: "01", Keeper: "p"})
}

func TestHeadDescribesAReplyWithoutSendingIt(t *testing.T) {
	p := start(t, answering(&api.Response{Timestamp: 5, Data: make([]byte, 100_000)}, nil))
	r := p.call("HEAD /v1/docs/d/snapshot", "").wantOK().wantHeader("Content-Length", "100000").wantHeader("Ctrm-Timestamp", "5")
	same(t, r.body, "")
}

func TestProbesMetricsAndIndex(t *testing.T) {
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "up 1\n") })
	p := startWith(t, Config{Service: &script{}, Metrics: metrics}, defaultLimits)
	for _, line := range []string{"GET /", "GET /healthz", "HEAD /healthz", "GET /readyz"} {
		p.call(line, "").wantOK()
	}
	same(t, p.call("GET /metrics", "").wantOK().body, "up 1\n")
	p.Close()
	p.call("GET /readyz", "").wantProblem(503, api.Unavailable, "shutting down")

	for _, reason := range []error{errors.New("still joining"), api.Errorf(api.DiskFull, "still joining")} {
		p = start(t, &script{ready: reason})
		p.call("GET /healthz", "").wantOK()
		p.call("GET /readyz", "").wantProblem(503, api.Unavailable, "still joining")
	}
	p.call("GET /metrics", "").wantProblem(404, api.Invalid, "without metrics")
}

func TestANameIsOneSegmentThatIsNeverCleaned(t *testing.T) {
	service, got := recording(&api.Response{Type: api.Log})
	p := start(t, service)
	for segment, name := range map[string]string{
		"a%2Fb": "a/b", "a%2fb": "a/b", "a%2F..%2Fb": "a/../b", "%2F": "/", "%2F%2F": "//", "100%25": "100%",
		"%252F": "%2F", "+": "+", "%20": " ", "...": "...", "a;b": "a;b", "%3F%23": "?#", "patches": "patches",
		"a%2Fpatches": "a/patches", "{name}": "{name}", "a|%2Fb": "a|/b", "é%2Fb": "é/b", "e%CC%81": "e\u0301",
	} {
		for _, suffix := range []string{"", "/patches"} {
			p.call("GET /v1/docs/"+segment+suffix, "").wantOK()
			same(t, (<-got).Name, name)
		}
	}
	for _, segment := range []string{"", ".", "..", "%2E", "%2E%2E", "%00", "a%0Ab", "%FF", strings.Repeat("n", api.MaxName+1)} {
		p.call("GET /v1/docs/"+segment, "").wantProblem(400, api.Invalid, "name")
		p.call("POST /v1/docs/"+segment+"/patches", "x").wantProblem(400, api.Invalid, "name")
	}
}

func TestEveryValidNameSurvivesTheRoundTrip(t *testing.T) {
	service, got := recording(&api.Response{Type: api.Log})
	p := start(t, service)
	names := rapid.OneOf(rapid.String(), rapid.StringOf(rapid.RuneFrom([]rune(`./%2F+ ?#\"`))))
	rapid.Check(t, func(t *rapid.T) {
		name := names.Filter(func(s string) bool { return api.CheckName(s) == nil }).Draw(t, "name")
		r := p.call("GET /v1/docs/"+url.PathEscape(name), "")
		if r.status != http.StatusOK || (<-got).Name != name {
			t.Fatalf("got %d %s", r.status, r.body)
		}
	})
}

func TestBadParametersNeverReachTheService(t *testing.T) {
	p := start(t, answering(nil, errors.New("reached the service")))
	for line, detail := range map[string]string{
		"POST /v1/docs/d/patches?expcet=1":          `unknown parameter "expcet"; this route takes type, expect`,
		"POST /v1/docs/d/patches?Expect=1":          "unknown parameter",
		"POST /v1/docs/d/patches?expect=1&expect=1": "given 2 times",
		"POST /v1/docs/d/patches?expect=":           "expect is",
		"POST /v1/docs/d/patches?expect":            "expect is",
		"POST /v1/docs/d/patches?expect=-1":         "expect is",
		"POST /v1/docs/d/patches?expect=%2B1":       "expect is",
		"POST /v1/docs/d/patches?expect=1.0":        "expect is",
		"POST /v1/docs/d/patches?expect=%zz":        "malformed",
		"POST /v1/docs/d/patches?type=log;expect=1": "malformed",
		"POST /v1/docs/d/patches?type=":             "use log, text or json",
		"POST /v1/docs/d/batch?type=xml":            "use log, text or json",
		"POST /v1/docs/d/updates//resolve":          "key",
		"POST /v1/docs/d/trim":                      "through is missing",
		"POST /v1/docs/d/trim?through=all":          "through is",
		"PUT /v1/docs/d/snapshot":                   "at is missing",
		"DELETE /v1/docs/d?expect=1":                "takes none",
		"GET /v1/docs/d?at=18446744073709551616":    "at is",
		"GET /v1/docs/d?stale=yes":                  "true or false",
		"GET /v1/docs/d/patches?limit=0":            "limit is",
		"GET /v1/docs/d/watch?after=0x1":            "after is",
		"GET /v1/docs?limit=-1":                     "limit is",
		"GET /v1/connect?x=1":                       "takes token",
	} {
		p.call(line, "x").wantProblem(400, api.Invalid, detail)
	}
	const post = "POST /v1/docs/d/patches"
	p.call(post, "").wantProblem(400, api.Invalid, "empty")
	p.call(post, "x", "Idempotency-Key", "").wantProblem(400, api.Invalid, "empty")
	p.call(post, "x", "Idempotency-Key", "a", "Idempotency-Key", "b").wantProblem(400, api.Invalid, "2 times")
	p.call(post, "x", "Idempotency-Key", strings.Repeat("k", api.MaxKey+1)).wantProblem(400, api.Invalid, "shorten")
	p.call(post, "x", "Content-Encoding", "gzip").wantProblem(400, api.Invalid, "gzip")
	p.call("GET /v1/docs/d/watch", "", "Last-Event-ID", "x").wantProblem(400, api.Invalid, "Last-Event-ID")
}

func TestUnknownRoutesAndMethodsAreProblemsThatDenyNoDocument(t *testing.T) {
	p := start(t, &script{})
	for _, path := range []string{"/v1/docs/team/notes", "/v1/docs/d/", "/v1/docs/a/../b", "/v1/docs/a//patches"} {
		p.call("GET "+path, "").wantProblem(404, api.Invalid, "%2F")
	}
	for _, path := range []string{"/v2/docs", "/v1//docs", "/v1/./status", "/healthz/"} {
		p.call("GET "+path, "").wantProblem(404, api.Invalid, "no route")
	}
	p.call("POST /v1/docs/d", "x").wantHeader("Allow", "DELETE, GET, HEAD").wantProblem(405, api.Invalid, "not POST")
	p.call("GET /v1/docs/d/trim", "").wantHeader("Allow", "POST").wantProblem(405, api.Invalid, "%2F")
	p.call("OPTIONS /v1/docs/d/patches", "").wantHeader("Allow", "GET, HEAD, POST")
	same(t, p.call("HEAD /v1/docs/d/watch", "").wantHeader("Allow", "GET").status, 405)
}

func TestEveryCodeHasItsStatusAndMembers(t *testing.T) {
	for _, c := range []struct {
		err    api.Error
		status int
		extra  string
	}{
		{api.Error{Code: "invalid"}, 400, ""},
		{api.Error{Code: "unauthorized"}, 401, ""},
		{api.Error{Code: "forbidden"}, 403, ""},
		{api.Error{Code: "not_found"}, 404, ""},
		{api.Error{Code: "conflict"}, 409, `,"timestamp":0`},
		{api.Error{Code: "conflict", Timestamp: 9}, 409, `,"timestamp":9`},
		{api.Error{Code: "wrong_type"}, 409, ""},
		{api.Error{Code: "aborted"}, 409, ""},
		{api.Error{Code: "trimmed", Trimmed: 4}, 410, `,"trimmed":4`},
		{api.Error{Code: "too_large"}, 413, ""},
		{api.Error{Code: "bad_patch"}, 422, ""},
		{api.Error{Code: "key_reused"}, 422, ""},
		{api.Error{Code: "overloaded"}, 429, ""},
		{api.Error{Code: "internal"}, 500, ""},
		{api.Error{Code: "unavailable"}, 503, ""},
		{api.Error{Code: "outcome_unknown", Key: "k"}, 504, `,"key":"k"`},
		{api.Error{Code: "disk_full"}, 507, ""},
	} {
		c.err.Detail = "why"
		r := start(t, answering(nil, &c.err)).call("POST /v1/docs/d/patches", "x")
		r.wantProblem(c.status, c.err.Code, "why")
		if end := `"` + string(c.err.Code) + `"` + c.extra + "}\n"; !strings.HasSuffix(r.body, end) {
			t.Errorf("%s does not end with %s", r.body, end)
		}
		same(t, r.header.Get("Retry-After") != "", c.status == 429)
	}
}

func TestFaultsOfThePeerAreInternalAndLogged(t *testing.T) {
	for detail, service := range map[string]*script{
		"broken":              answering(nil, errors.New("broken")),
		"patch 3 is not JSON": answering(&api.Response{Type: api.Text, First: 3, Patches: patches("[")}, nil),
	} {
		core, logs := observer.New(zap.ErrorLevel)
		p := startWith(t, Config{Service: service, Logger: zap.New(core)}, defaultLimits)
		p.call("GET /v1/docs/d/patches", "").wantProblem(500, api.Internal, detail)
		same(t, logs.Len(), 1)
	}
}

func FuzzTarget(f *testing.F) {
	for _, target := range []string{"/v1/docs/a%2Fb|/patches?after=1&limit=2", "/v1/docs/d/updates/%2E/resolve", "/v1/docs?prefix=%", "//", "*"} {
		f.Add(target, "7")
	}
	f.Fuzz(func(t *testing.T, target, header string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		r := &http.Request{URL: u, Header: http.Header{"Idempotency-Key": {header}, "Last-Event-Id": {header}}}
		for _, rt := range routes {
			name, key, ok := rt.match(rawPath(u))
			if !ok {
				continue
			}
			var req api.Request
			if err := rt.parse(&req, name, key, r); err != nil {
				same(t, api.CodeOf(err), api.Invalid)
				continue
			}
			same(t, strings.NewReplacer("{name}", req.Name, "{key}", req.Key).Replace(rt.path), u.Path)
		}
	})
}
