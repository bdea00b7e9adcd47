package client_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/httpapi"
	"github.com/ctrm-project/ctrm/internal/identity"
)

var authority = auth.New(identity.Secret{1})

// brief is long enough to connect on a busy machine, and soon over.
const brief = 2 * time.Second

func guarded(t *testing.T, s script) string {
	h := httpapi.New(httpapi.Config{Service: s, Tokens: authority})
	t.Cleanup(h.Close)
	return web(t, h.ServeHTTP)
}

func mint(t *testing.T, scope auth.Scope, ttl time.Duration) string {
	token, _, err := authority.Mint(scope, "", ttl)
	must(t, err)
	return token
}

// briefThenLasting gives one token that soon expires, and then lasting ones.
func briefThenLasting(issued *atomic.Int64) client.Option {
	return client.WithTokenFunc(func(context.Context) (string, error) {
		ttl := time.Hour
		if issued.Add(1) == 1 {
			ttl = brief
		}
		token, _, err := authority.Mint(auth.Write, "", ttl)
		return token, err
	})
}

func TestATokenIsPresentedAndItsRefusalIsFinal(t *testing.T) {
	t.Parallel()
	address, ctx := []string{guarded(t, script{do: commit})}, patient(t)
	must(t, configure(t, address, client.WithToken(mint(t, auth.Write, time.Hour)+"\n")).Delete(ctx, "d"))
	failure(t, configure(t, address, client.WithToken(mint(t, auth.Read, time.Hour))).Delete(ctx, "d"), client.ErrForbidden)
	failure(t, configure(t, address).Delete(ctx, "d"), client.ErrUnauthorized)
	failure(t, configure(t, address, client.WithTokenFunc(func(context.Context) (string, error) { return "junk", nil })).Delete(ctx, "d"), client.ErrUnauthorized)
	must(t, ctx.Err())
}

func TestNoErrorShowsAToken(t *testing.T) {
	t.Parallel()
	address, ctx := []string{guarded(t, script{do: commit})}, patient(t)
	_, spaced := client.New(address, client.WithToken("Bearer hush"))
	_, inURL := client.New([]string{"http://localhost:1?token=hush"})
	for _, err := range []error{
		spaced, inURL,
		configure(t, address, client.WithToken("hush")).Delete(ctx, "d"),
		configure(t, address, client.WithTokenFunc(func(context.Context) (string, error) { return "hush\x00", nil })).Delete(ctx, "d"),
	} {
		if err == nil || strings.Contains(err.Error(), "hush") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAFixedTokensExpiryEndsWatchesAndLeavesAWriteUnknown(t *testing.T) {
	t.Parallel()
	address, ctx := guarded(t, script{do: hang, watch: pages(nil, page(1, 1))}), patient(t)
	c := configure(t, []string{address}, client.WithToken(mint(t, auth.Write, brief)))
	write := async(func() error { return c.Delete(ctx, "d") })
	got, err := collect(c.Watch(ctx, "d", 0))
	equal(t, "timestamps", stamps(got), []uint64{1})
	failure(t, err, client.ErrUnauthorized)
	mentions(t, <-write, "outcome_unknown", "expired")
	failure(t, c.Delete(ctx, "d"), client.ErrUnauthorized)
	must(t, ctx.Err())
}

func TestWatchesAndCallsGoOnAtTheSamePeerAcrossARenewal(t *testing.T) {
	t.Parallel()
	var issued atomic.Int64
	renewed := func(ctx context.Context) bool {
		if issued.Load() > 1 {
			return true
		}
		<-ctx.Done()
		return false
	}
	address := guarded(t, script{
		do: func(ctx context.Context, req *api.Request) (*api.Response, error) {
			if !renewed(ctx) {
				return nil, ctx.Err()
			}
			return commit(ctx, req)
		},
		watch: func(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
			if err := deliver(page(req.After+1, 2)); err != nil || !renewed(ctx) {
				return errors.Join(err, ctx.Err())
			}
			return api.Errorf(api.NotFound, "deleted")
		},
	})
	c, ctx := configure(t, []string{address, guarded(t, script{do: hang, watch: endless})}, briefThenLasting(&issued)), patient(t)
	read := async(func() error {
		_, err := c.Get(ctx, "d")
		return err
	})
	var got []uint64
	for patch, err := range c.Watch(ctx, "d", 0) {
		if got = append(got, patch.Timestamp); err != nil || len(got) > 4 {
			failure(t, err, client.ErrNotFound)
		}
	}
	equal(t, "timestamps", got, []uint64{1, 2, 3, 4, 0})
	must(t, <-read)
	equal(t, "tokens", issued.Load(), 2)
}

func TestAWriteThatAnExpiryCutsShortIsRepeatedAsTheSameCall(t *testing.T) {
	t.Parallel()
	var issued atomic.Int64
	attempts := make(chan api.Request, 2)
	address := guarded(t, script{do: func(ctx context.Context, req *api.Request) (*api.Response, error) {
		if attempts <- *req; req.Attempt == 0 {
			return hang(ctx, req)
		}
		return commit(ctx, req)
	}})
	must(t, configure(t, []string{address}, briefThenLasting(&issued)).Delete(patient(t), "d"))
	first, second := <-attempts, <-attempts
	equal(t, "key and call", []any{second.Key, second.Call}, []any{first.Key, first.Call})
}

func TestAFailingTokenFuncIsRetriedAndNamed(t *testing.T) {
	t.Parallel()
	address, token := []string{guarded(t, script{do: commit})}, mint(t, auth.Write, time.Hour)
	failing := func(times int64) client.Option {
		var calls atomic.Int64
		return client.WithTokenFunc(func(context.Context) (string, error) {
			if calls.Add(1) <= times {
				return "", errors.New("the issuer is down")
			}
			return token, nil
		})
	}
	must(t, configure(t, address, failing(2)).Delete(patient(t), "d"))
	err := configure(t, address, failing(1<<30), client.WithRetryWindow(time.Second)).Delete(t.Context(), "d")
	failure(t, err, client.ErrUnavailable)
	mentions(t, err, "the issuer is down")
}

func TestATLSConfigMakesABareAddressHTTPS(t *testing.T) {
	t.Parallel()
	s := httptest.NewUnstartedServer(handler(t, script{do: commit}))
	s.Config.ErrorLog, s.EnableHTTP2 = log.New(io.Discard, "", 0), true
	s.StartTLS()
	t.Cleanup(s.Close)
	bare, ctx := []string{s.Listener.Addr().String()}, patient(t)
	trust := &tls.Config{RootCAs: s.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, NextProtos: []string{"h2"}}
	must(t, configure(t, bare, client.WithTLSConfig(trust)).Delete(ctx, "d"))
	equal(t, "the caller's protocols", trust.NextProtos, []string{"h2"})
	mentions(t, configure(t, bare).Delete(ctx, "d"), "https://")
	_, err := client.New(bare, client.WithTLSConfig(trust), client.WithHTTPClient(s.Client()))
	failure(t, err, client.ErrInvalid)
}
