package peer

import (
	"context"
	"crypto/tls"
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
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// joinPatience lets peers be started together, in any order.
	joinPatience = 30 * time.Second
	joinTimeout  = 5 * time.Second
	joinPause    = 200 * time.Millisecond
	// joinTokenLife allows for clocks that differ.
	joinTokenLife = 5 * time.Minute
)

// hopeless marks a failure to join that waiting will not mend.
type hopeless struct{ error }

func isMultiaddr(addr string) bool { return strings.HasPrefix(addr, "/") }

// statusURL returns the status route of the peer whose HTTP address is given.
// scheme is for an address without one.
func statusURL(addr, scheme string) (string, error) {
	full := addr
	if !strings.Contains(addr, "://") {
		full = scheme + "://" + addr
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
			_, err = statusURL(addr, "http")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// join connects to the overlay through the first of the addresses that works.
func (p *Peer) join(ctx context.Context, via *inquirer, addrs []string) error {
	var cause error
	for round := 0; ; round++ {
		final, err := p.joinOnce(ctx, via, addrs)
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

func (p *Peer) joinOnce(ctx context.Context, via *inquirer, addrs []string) (final bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	results := make(chan error, len(addrs))
	for _, addr := range addrs {
		go func() { results <- p.joinThrough(ctx, via, addr) }()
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

func (p *Peer) joinThrough(ctx context.Context, via *inquirer, addr string) error {
	targets := []string{addr}
	if !isMultiaddr(addr) {
		status, guarded, err := via.status(ctx, addr)
		if err != nil {
			return fmt.Errorf("cannot join %s: %w", addr, err)
		}
		if cluster := p.home.cluster(); status.Cluster != cluster {
			return hopeless{fmt.Errorf("cannot join %s: it belongs to cluster %s, and this peer's key to cluster %s; use the cluster.key of that cluster, with an empty directory", addr, status.Cluster, cluster)}
		}
		if status.Peer == p.ID() {
			return hopeless{fmt.Errorf("cannot join %s: that is this peer, or one started from a copy of its directory; name another peer", addr)}
		}
		if guarded && !p.Auth() && p.url != "" {
			p.logger.Warn("the peer to join needs tokens, but this one will serve every document without; pass --auth", zap.String("join", addr))
		}
		targets = status.Addresses
	}
	err := p.overlay.Join(ctx, targets)
	if errors.Is(err, identity.ErrOtherCluster) {
		return hopeless{err}
	}
	return err
}

// inquirer asks peers for their status over HTTP.
type inquirer struct {
	http *http.Client
	// scheme is for an address without one.
	scheme string
	tokens *auth.Authority
}

func (p *Peer) newInquirer(caFile string) (via *inquirer, err error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, TLSHandshakeTimeout: joinTimeout}
	via = &inquirer{http: &http.Client{Transport: transport}, scheme: "http", tokens: auth.New(p.home.identity.Cluster)}
	if caFile != "" {
		via.scheme = "https"
		transport.TLSClientConfig, err = auth.ClientTLS(caFile)
	}
	return via, err
}

var errTokenWanted = errors.New("it wants a token")

// status presents a token only if it is asked to, and reports whether it was.
func (via *inquirer) status(ctx context.Context, addr string) (status *api.Status, guarded bool, err error) {
	if status, err = via.get(ctx, addr, ""); !errors.Is(err, errTokenWanted) {
		return status, false, err
	}
	token, _, err := via.tokens.Mint(auth.Join, "", joinTokenLife)
	if err != nil {
		return nil, true, err
	}
	if status, err = via.get(ctx, addr, token); errors.Is(err, errTokenWanted) {
		err = hopeless{fmt.Errorf("it refuses a token made with this peer's key: either it belongs to another cluster, so use that one's cluster.key, or its clock is over %v ahead of this one", joinTokenLife)}
	}
	return status, true, err
}

func (via *inquirer) get(ctx context.Context, addr, token string) (*api.Status, error) {
	route, err := statusURL(addr, via.scheme)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, route, nil)
	if err != nil {
		return nil, err
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := via.http.Do(req)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return nil, hopeless{fmt.Errorf("%w; use a name that the certificate has, and give its authority with --ca-file", err)}
	}
	if err != nil {
		return nil, fmt.Errorf("%w; is that the --http address of a running peer?", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusUnauthorized {
		return nil, errTokenWanted
	}
	var status api.Status
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&status) != nil || len(status.Addresses) == 0 {
		return nil, fmt.Errorf("%s answered %q with no status of a CTRM peer; check the address and whether it needs https://, or give the peer's multiaddr", route, resp.Status)
	}
	return &status, nil
}
