package client_test

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

var enteredUpdates = regexp.MustCompile(`ctrm_requests_total\{code="ok",op="update"\} (\d+)`)

func updatesEnteredAt(t *testing.T, p *ctrm.Peer) (n int) {
	t.Helper()
	req, err := http.NewRequest(http.MethodGet, p.URL()+"/metrics", nil)
	if err != nil {
		t.Fatal(err)
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	if match := enteredUpdates.FindSubmatch(text); match != nil {
		n, _ = strconv.Atoi(string(match[1]))
	}
	return n
}

func TestWritesFindTheResponsiblePeerAndFollowItWhenItChanges(t *testing.T) {
	cluster, err := devcluster.Start(t.Context(), devcluster.Config{Peers: 3, HTTP: "127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = cluster.Close() }()
	peers := cluster.Peers()
	c, err := client.New([]string{peers[2].URL(), peers[1].URL(), peers[0].URL()})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	written := uint64(0)
	for range 2 {
		group, err := c.Locate(t.Context(), "doc")
		if err != nil {
			t.Fatal(err)
		}
		leader := peers[slices.IndexFunc(peers, func(p *ctrm.Peer) bool { return p.ID() == group.Responsible })]
		for tries := 0; updatesEnteredAt(t, leader) < 10; tries++ {
			commit, err := c.Append(t.Context(), "doc", fmt.Append(nil, tries))
			if written++; commit.First != written || tries == 5000 {
				t.Fatalf("after %d writes, none of them direct: %+v, %v", tries, commit, err)
			}
		}
		if err := leader.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
