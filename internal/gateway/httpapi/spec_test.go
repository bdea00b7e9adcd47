package httpapi

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/ctrm-project/ctrm/internal/api"
)

func loadSpec() (*openapi3.T, error) {
	return openapi3.NewLoader().LoadFromFile("../../../docs/openapi.yaml")
}

// closedSpec forbids the members that the file does not name. The file itself
// must allow them, so that generated clients outlive additions.
var closedSpec = sync.OnceValues(func() (*openapi3.T, error) {
	spec, err := loadSpec()
	if err != nil {
		return nil, err
	}
	for _, item := range spec.Paths.Map() {
		for _, op := range item.Operations() {
			for _, res := range op.Responses.Map() {
				for _, media := range res.Value.Content {
					closeSchema(media.Schema)
				}
			}
		}
	}
	return spec, nil
})

func closeSchema(ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	closeSchema(ref.Value.Items)
	for _, property := range ref.Value.Properties {
		ref.Value.AdditionalProperties.Has = new(false)
		closeSchema(property)
	}
}

func checkAgainstSpec(t testing.TB, req *http.Request, got reply) {
	t.Helper()
	spec, err := closedSpec()
	must(t, err)
	for _, rt := range routes {
		if _, _, ok := rt.match(req.URL.Opaque); !ok || rt.method != req.Method {
			continue
		}
		item := spec.Paths.Value(rt.path)
		err := openapi3filter.ValidateResponse(context.Background(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{
				Request: req,
				Route:   &routers.Route{Spec: spec, PathItem: item, Operation: item.GetOperation(rt.method)},
			},
			Status: got.status,
			Header: got.header,
			Body:   io.NopCloser(strings.NewReader(got.body)),
		})
		if err != nil {
			t.Errorf("the reply to %s %s breaks the OpenAPI file: %.1000v", rt.method, rt.path, err)
		}
	}
}

func TestOpenAPIFileIsValid(t *testing.T) {
	spec, err := loadSpec()
	must(t, err)
	must(t, spec.Validate(t.Context()))
}

func TestOpenAPIFileAndRouteTableAgree(t *testing.T) {
	spec, err := loadSpec()
	must(t, err)
	describe := func(in, name string, required bool) string { return fmt.Sprint(in, " ", name, " ", required) }

	documented := map[string][]string{}
	for path, item := range spec.Paths.Map() {
		for method, op := range item.Operations() {
			var params []string
			for _, p := range slices.Concat(item.Parameters, op.Parameters) {
				params = append(params, describe(p.Value.In, p.Value.Name, p.Value.Required))
			}
			documented[method+" "+path] = slices.Sorted(slices.Values(params))
		}
	}
	for _, rt := range routes {
		var params []string
		for segment := range strings.SplitSeq(rt.path, "/") {
			if strings.HasPrefix(segment, "{") {
				params = append(params, describe("path", strings.Trim(segment, "{}"), true))
			}
		}
		for _, name := range rt.query {
			params = append(params, describe("query", name, name == rt.required))
		}
		if rt.header != "" {
			params = append(params, describe("header", rt.header, false))
		}
		slices.Sort(params)
		line := rt.method + " " + rt.path
		if want, ok := documented[line]; !ok || !slices.Equal(params, want) {
			t.Errorf("%s takes %q; the file has the route: %v, with %q", line, params, ok, want)
		}
		delete(documented, line)
	}
	for line := range documented {
		t.Errorf("%s is in the file but is not served", line)
	}

	var codes []api.Code
	for _, code := range spec.Components.Schemas["Problem"].Value.Properties["code"].Value.Enum {
		codes = append(codes, api.Code(code.(string)))
	}
	same(t, slices.Sorted(slices.Values(codes)), slices.Sorted(maps.Keys(statuses)))
}

func wantInManual(t *testing.T, file string, phrases []string) {
	t.Helper()
	text, err := os.ReadFile("../../../docs/" + file)
	must(t, err)
	for _, phrase := range phrases {
		if !strings.Contains(string(text), phrase) {
			t.Errorf("%s lacks %s", file, phrase)
		}
	}
}

func TestManualListsEveryRouteAndCode(t *testing.T) {
	var phrases []string
	for _, rt := range routes {
		if rt.path != "/" {
			phrases = append(phrases, fmt.Sprintf("| `%s %s` |", rt.method, rt.path))
		}
	}
	for code, status := range statuses {
		phrases = append(phrases, fmt.Sprintf("| %d | `%s` |", status, code))
	}
	wantInManual(t, "api.md", phrases)
}

func TestManualNamesEveryOperationAndFieldOfAFrame(t *testing.T) {
	var phrases []string
	for _, rt := range routes {
		if rt.op != "" {
			phrases = append(phrases, fmt.Sprintf("| `%s` |", rt.op))
		}
	}
	for _, v := range []any{api.ClientFrame{}, api.ServerFrame{}, api.Response{}, api.Error{}} {
		for _, field := range reflect.VisibleFields(reflect.TypeOf(v)) {
			if name, _, _ := strings.Cut(field.Tag.Get("codec"), ","); name != "" {
				phrases = append(phrases, "`"+name+"`")
			}
		}
	}
	wantInManual(t, "websocket.md", phrases)
}
