package httpapi

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
)

// parse fills req from all of r but its body. name and key are as match
// returned them.
func (rt *route) parse(req *api.Request, name, key string, r *http.Request) error {
	req.Op = rt.op
	var err error
	if req.Name, err = unescape(name); err != nil {
		return err
	}
	if req.Key, err = unescape(key); err != nil {
		return err
	}
	// The service would refuse the name too, but only after the body was read.
	if strings.Contains(rt.path, "{name}") {
		if err := api.CheckName(req.Name); err != nil {
			return err
		}
	}
	if err := rt.parseQuery(req, r.URL.RawQuery); err != nil {
		return err
	}
	return rt.parseHeader(req, r.Header)
}

func unescape(segment string) (string, error) {
	s, err := url.PathUnescape(segment)
	if err != nil {
		return "", api.Errorf(api.Invalid, "the path is malformed (%v); write %% as %%25", err)
	}
	return s, nil
}

func (rt *route) parseQuery(req *api.Request, raw string) error {
	if raw == "" && rt.required == "" {
		return nil
	}
	query, err := url.ParseQuery(raw)
	if err != nil {
		return api.Errorf(api.Invalid, "the query is malformed (%v); percent-encode its values", err)
	}
	// Sorted, so that one request always gets the same error.
	for _, param := range slices.Sorted(maps.Keys(query)) {
		values := query[param]
		switch {
		case len(rt.query) == 0:
			return api.Errorf(api.Invalid, "unknown parameter %.100q; this route takes none", param)
		case !slices.Contains(rt.query, param):
			return api.Errorf(api.Invalid, "unknown parameter %.100q; this route takes %s", param, strings.Join(rt.query, ", "))
		case len(values) > 1:
			return api.Errorf(api.Invalid, "the parameter %s is given %d times; give it once", param, len(values))
		}
		if err := setParam(req, param, values[0]); err != nil {
			return err
		}
	}
	if rt.required != "" && !query.Has(rt.required) {
		return api.Errorf(api.Invalid, "the parameter %[1]s is missing; add ?%[1]s= and a timestamp", rt.required)
	}
	return nil
}

func setParam(req *api.Request, param, value string) (err error) {
	switch param {
	case "type":
		req.Type = api.Type(value)
		if req.Type != api.Log && req.Type != api.Text && req.Type != api.JSON {
			err = api.Errorf(api.Invalid, "type is %.100q; use log, text or json", value)
		}
	case "stale":
		req.Stale, err = parseBool(param, value)
	case "deleted":
		req.Deleted, err = parseBool(param, value)
	case "signals":
		req.Signals, err = parseBool(param, value)
	case "keeper":
		req.Keeper = value
	case "limit":
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil || n == 0 {
			return api.Errorf(api.Invalid, "limit is %.100q; give a whole number from 1 to %d", value, api.MaxPage)
		}
		req.Limit = int(min(n, api.MaxPage))
	case "expect":
		req.Expect = new(uint64)
		*req.Expect, err = parseTimestamp(param, value)
	case "at":
		req.At = new(uint64)
		*req.At, err = parseTimestamp(param, value)
	case "after":
		req.After, err = parseTimestamp(param, value)
	case "through":
		req.Through, err = parseTimestamp(param, value)
	case "prefix":
		req.Prefix = value
	case "cursor":
		req.Cursor = value
	}
	return err
}

func parseBool(what, value string) (bool, error) {
	if value != "true" && value != "false" {
		return false, api.Errorf(api.Invalid, "%s is %.100q; use true or false", what, value)
	}
	return value == "true", nil
}

func parseTimestamp(what, value string) (uint64, error) {
	n, err := strconv.ParseUint(value, 10, 64)
	if err != nil {
		return 0, api.Errorf(api.Invalid, "%s is %.100q; give a timestamp: a whole number, 0 or more, that fits 64 bits", what, value)
	}
	return n, nil
}

func (rt *route) parseHeader(req *api.Request, h http.Header) (err error) {
	if rt.header == "" {
		return nil
	}
	values := h.Values(rt.header)
	switch {
	case len(values) == 0:
	case len(values) > 1:
		err = api.Errorf(api.Invalid, "the %s header is given %d times; give it once", rt.header, len(values))
	case rt.header == keyHeader && values[0] == "":
		err = api.Errorf(api.Invalid, "the %s header is empty; give 1 to %d bytes, or leave the header out", keyHeader, api.MaxKey)
	case rt.header == keyHeader:
		req.Key = values[0]
	case values[0] != "": // in server-sent events, an empty ID means none
		req.After, err = parseTimestamp(resumeHeader, values[0])
		req.Seen = req.After > 0
	}
	return err
}
