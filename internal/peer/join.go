package peer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// joinPatience lets peers be started together, in any order.
	joinPatience = 30 * time.Second
	joinTimeout  = 5 * time.Second
	joinPause    = 200 * time.Millisecond
)

// hopeless marks a failure to join that waiting will not mend.
type hopeless struct{ error }

func isMultiaddr(addr string) bool { return strings.HasPrefix(addr, "/") }

// statusURL returns the status route of the peer whose HTTP address is given.
func statusURL(addr string) (string, error) {
	full := addr
	if !strings.Contains(addr, "://") {
		full = "http://" + addr
	}
	u, err := url.Parse(full)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", fmt.Errorf("cannot join %q: give a peer's HTTP URL, such as http://127.0.0.1:7400, or its multiaddr", addr)
	}
	return u.JoinPath("v1", "status").String(), nil
}

func checkJoin(addrs []string) (err error) {
	for _, addr := range addrs {
		if isMultiaddr(addr) {
			err = dht.CheckAddress(addr)
		} else {
			_, err = statusURL(addr)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// join connects to the overlay through the first of the addresses that works.
func (p *Peer) join(ctx context.Context, cluster string, addrs []string) error {
	var cause error
	for round := 0; ; round++ {
		final, err := p.joinOnce(ctx, cluster, addrs)
		if err == nil || final {
			return err
		}
		if ctx.Err() == nil || cause == nil {
			cause = err
		}
		if round == 5 {
			p.logger.Warn("cannot join yet, and will keep trying", zap.Error(err))
		}
		if !notify.Sleep(ctx, joinPause*time.Duration(min(round+1, 5)), nil) {
			return cause
		}
	}
}

func (p *Peer) joinOnce(ctx context.Context, cluster string, addrs []string) (final bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	results := make(chan error, len(addrs))
	for _, addr := range addrs {
		go func() { results <- p.joinThrough(ctx, cluster, addr) }()
	}
	joined, final := false, true
	for range addrs {
		result := <-results
		if result == nil {
			joined = true
			cancel()
		}
		_, isHopeless := errors.AsType[hopeless](result)
		err, final = errors.Join(err, result), final && isHopeless
	}
	if joined {
		return true, nil
	}
	return final, err
}

func (p *Peer) joinThrough(ctx context.Context, cluster, addr string) error {
	targets := []string{addr}
	if !isMultiaddr(addr) {
		status, err := fetchStatus(ctx, addr)
		if err != nil {
			return fmt.Errorf("cannot join %s: %w", addr, err)
		}
		if status.Cluster != cluster {
			return hopeless{fmt.Errorf("cannot join %s: it belongs to cluster %s, and this peer's key to cluster %s; use the cluster.key of that cluster, with an empty directory", addr, status.Cluster, cluster)}
		}
		if status.Peer == p.ID() {
			return hopeless{fmt.Errorf("cannot join %s: that is this peer, or one started from a copy of its directory; name another peer", addr)}
		}
		targets = status.Addresses
	}
	err := p.overlay.Join(ctx, targets)
	if errors.Is(err, identity.ErrOtherCluster) {
		return hopeless{err}
	}
	return err
}

func fetchStatus(ctx context.Context, addr string) (*api.Status, error) {
	route, err := statusURL(addr)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, route, nil)
	if err != nil {
		return nil, err
	}
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, fmt.Errorf("%w; is that the --http address of a running peer?", err)
	}
	defer resp.Body.Close()
	var status api.Status
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&status) != nil || len(status.Addresses) == 0 {
		return nil, fmt.Errorf("%s answered %q with no status of a CTRM peer; check the address, or give the peer's multiaddr", route, resp.Status)
	}
	return &status, nil
}
