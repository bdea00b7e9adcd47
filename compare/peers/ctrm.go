package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/load"
)

const ctrmPrefix = "d."

func ctrmName(document int) string { return ctrmPrefix + strconv.Itoa(document) }

type ctrmCluster struct {
	urls []string
	use  usage
}

// startCTRM passes no flag but those that say where a peer is.
func startCTRM(ctx context.Context, f *fleet, use usage) (cluster, error) {
	listen, err1 := f.reserve()
	web, err2 := f.reserve()
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	if output, err := f.command("init", "--data", f.dataDir(0)).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("ctrm init: %w\n%s", err, output)
	}
	c := &ctrmCluster{use: use}
	for i := range clusterSize {
		c.urls = append(c.urls, "http://"+web[i])
		args := []string{"serve", "--data", f.dataDir(i), "--listen", listen[i], "--http", web[i]}
		if i > 0 {
			args = append(args, "--join", c.urls[0], "--key-file", filepath.Join(f.dataDir(0), "cluster.key"))
		}
		if err := f.add(args...); err != nil {
			return nil, err
		}
		if i > 0 {
			continue
		}
		if err := until(ctx, "the first peer", func(ctx context.Context) error { return getJSON(ctx, c.urls[0]+"/readyz", nil) }); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (c *ctrmCluster) leader(ctx context.Context) (int, error) {
	ids := make([]string, len(c.urls))
	for i, url := range c.urls {
		var status api.Status
		if err := errors.Join(getJSON(ctx, url+"/readyz", nil), getJSON(ctx, url+"/v1/status", &status)); err != nil {
			return 0, err
		}
		ids[i] = status.Peer
	}
	var found api.Cluster
	if err := getJSON(ctx, c.urls[0]+"/v1/cluster", &found); err != nil {
		return 0, err
	}
	if len(found.Groups) != 1 {
		return 0, fmt.Errorf("there are %d groups", len(found.Groups))
	}
	g := found.Groups[0]
	leader := slices.Index(ids, g.Responsible)
	behind := func(m api.MemberHealth) bool { return !m.Voter || m.Suspected || m.Lag > 0 }
	if leader < 0 || len(g.Members) != clusterSize || slices.ContainsFunc(g.Members, behind) {
		return 0, fmt.Errorf("the group is %+v", g)
	}
	return leader, nil
}

var prober = &http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

func getJSON(ctx context.Context, url string, into any) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	return exchange(prober, req, into)
}

// exchange sends a request that must succeed. into may be nil.
func exchange(hc *http.Client, req *http.Request, into any) error {
	resp, err := hc.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	switch {
	case err != nil:
		return err
	case resp.StatusCode != http.StatusOK:
		return fmt.Errorf("%s %s: %s: %s", req.Method, req.URL, resp.Status, body)
	case into == nil:
		return nil
	}
	return json.Unmarshal(body, into)
}

func (c *ctrmCluster) dial(members ...int) (session, error) {
	var urls []string
	for _, i := range members {
		urls = append(urls, c.urls[i])
	}
	cl, err := client.New(urls)
	if err != nil {
		return nil, err
	}
	if c.use == overHTTP {
		transport := &http.Transport{MaxIdleConnsPerHost: manyWriters, MaxConnsPerHost: manyWriters}
		return httpSession{ctrmSession{cl}, urls[0], &http.Client{Transport: transport}}, nil
	}
	return ctrmSession{cl}, nil
}

type ctrmSession struct{ client *client.Client }

func (s ctrmSession) close() { s.client.Close() }

// append leaves the idempotency key to the client, which gives each update one.
func (s ctrmSession) append(ctx context.Context, u update) error {
	_, err := s.client.Append(ctx, ctrmName(u.document), u.patch)
	return err
}

func (s ctrmSession) fill(ctx context.Context, updates []update) error {
	patches := make([][]byte, len(updates))
	for i, u := range updates {
		patches[i] = u.patch
	}
	_, err := s.client.AppendBatch(ctx, ctrmName(updates[0].document), patches)
	return err
}

func (s ctrmSession) latest(ctx context.Context, document int) (uint64, error) {
	doc, err := s.client.Get(ctx, ctrmName(document))
	return doc.Timestamp, err
}

func (s ctrmSession) watch(ctx context.Context, document int, deliver func([]byte)) error {
	return s.follow(ctx, document, -1, deliver)
}

// follow watches a document from its start, for ever if count is negative.
func (s ctrmSession) follow(ctx context.Context, document, count int, deliver func([]byte)) error {
	for patch, err := range s.client.Watch(ctx, ctrmName(document), 0) {
		if err != nil {
			return err
		}
		deliver(patch.Data)
		if count--; count == 0 {
			break
		}
	}
	return nil
}

func (s ctrmSession) readers() []reader {
	return []reader{{"watch", s.follow}, {"pages", func(ctx context.Context, document, _ int, deliver func([]byte)) error {
		return s.pages(ctx, document, func(_ int, patch []byte) error {
			deliver(patch)
			return nil
		})
	}}}
}

func (s ctrmSession) pages(ctx context.Context, document int, visit func(int, []byte) error) error {
	for after := uint64(0); ; {
		page, err := s.client.Patches(ctx, ctrmName(document), after, client.Limit(api.MaxPage))
		if err != nil {
			return err
		}
		for _, patch := range page.Patches {
			if err := visit(document, patch.Data); err != nil {
				return err
			}
		}
		if after += uint64(len(page.Patches)); after >= page.Timestamp || len(page.Patches) == 0 {
			return nil
		}
	}
}

func (s ctrmSession) scan(ctx context.Context, visit func(int, []byte) error) error {
	var documents []int
	for doc, err := range s.client.List(ctx, "", client.Limit(api.MaxPage)) {
		if err != nil {
			return err
		}
		document, err := strconv.Atoi(strings.TrimPrefix(doc.Name, ctrmPrefix))
		if err != nil {
			return fmt.Errorf("%w: %q", errForeign, doc.Name)
		}
		documents = append(documents, document)
	}
	if len(documents) == 0 {
		return nil
	}
	_, err := load.Run(ctx, load.Config{Workers: readWorkers, Count: uint64(len(documents))}, func(ctx context.Context, _ int, n uint64) error {
		return s.pages(ctx, documents[n], visit)
	})
	return err
}

// httpSession sends its updates as plain requests to one peer.
type httpSession struct {
	ctrmSession
	url  string
	http *http.Client
}

func (s httpSession) close() {
	s.http.CloseIdleConnections()
	s.ctrmSession.close()
}

func (s httpSession) append(ctx context.Context, u update) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url+"/v1/docs/"+ctrmName(u.document)+"/patches", bytes.NewReader(u.patch))
	if err != nil {
		return err
	}
	req.Header.Set("Idempotency-Key", rand.Text())
	return exchange(s.http, req, nil)
}
