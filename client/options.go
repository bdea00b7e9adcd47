package client

import (
	"context"
	"crypto/tls"
	"net/http"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Option configures a [Client].
type Option func(*config)

type config struct {
	http     *http.Client
	tls      *tls.Config
	token    string
	fresh    func(context.Context) (string, error)
	window   time.Duration
	patience time.Duration
}

// WithHTTPClient opens connections through hc, for its TLS settings, proxy or
// added headers. Its transport must support WebSocket upgrades, as
// [http.Transport] does. Its Timeout bounds only the handshake.
func WithHTTPClient(hc *http.Client) Option {
	return func(c *config) { c.http = hc }
}

// WithTLSConfig sets how https peers are reached, such as the RootCAs to trust.
// An address without a scheme is then https. It excludes [WithHTTPClient], whose
// transport has such settings of its own.
func WithTLSConfig(settings *tls.Config) Option {
	return func(c *config) { c.tls = settings.Clone() }
}

// WithToken presents a token, as "ctrm token" prints it, to peers that ask for
// one. When it expires, watches and later calls fail with [ErrUnauthorized].
func WithToken(token string) Option {
	return func(c *config) { c.token, c.fresh = token, nil }
}

// WithTokenFunc presents a token from fresh on each new connection. When that
// expires the client connects again, and calls and watches go on.
//
// fresh must return a token that has not expired, honour its context, and be
// safe for concurrent use. If it fails, the client tries again as it would for
// a peer that is down.
func WithTokenFunc(fresh func(context.Context) (string, error)) Option {
	return func(c *config) { c.token, c.fresh = "", fresh }
}

// WithRetryWindow sets how long a call goes on trying when its context has no
// deadline. It must be positive. The default is five seconds.
func WithRetryWindow(d time.Duration) Option {
	return func(c *config) { c.window = d }
}

// WithWatchPatience ends a watch with [ErrUnavailable] once it has waited d for
// a sign of life from the document's group. Time spent in the loop's body does
// not count. A quiet document gives a sign only every few seconds, so choose
// ten seconds or more. With 0, the default, a watch waits as long as its
// context lives.
func WithWatchPatience(d time.Duration) Option {
	return func(c *config) { c.patience = d }
}

// UpdateOption qualifies [Client.Append] and [Client.AppendBatch].
type UpdateOption func(*update)

type update struct {
	api.Request
	keyed bool
}

// OfType gives a new document its type, which is otherwise [Log]. On a document
// of another type the update fails with [ErrWrongType].
func OfType(t Type) UpdateOption {
	return func(u *update) { u.Type = api.Type(t) }
}

// Expect commits the update only if the document is at the given timestamp,
// which is 0 for a new name. Otherwise it fails with [ErrConflict].
func Expect(timestamp uint64) UpdateOption {
	return func(u *update) { u.Expect = &timestamp }
}

// Key names the update with 1 to 256 bytes of UTF-8 without control
// characters. Sent again under the same key, even by another process, the
// update takes effect once and gets its original timestamps. A key belongs to
// one document, which remembers it for at least an hour.
//
// The client's own retries are safe without this option.
func Key(key string) UpdateOption {
	return func(u *update) { u.Key, u.keyed = key, true }
}

// ReadOption qualifies a read. On a call that it does not fit, the call fails
// with [ErrInvalid].
type ReadOption func(*read) error

type read struct{ api.Request }

// Stale lets any reachable holder answer, even if its group has no majority.
// The answer may lack recent patches. Without it a read reflects every write
// acknowledged before the read began.
func Stale() ReadOption {
	return func(r *read) error {
		r.Stale = true
		return nil
	}
}

// At makes [Client.Get] return the document as it was at a past timestamp.
func At(timestamp uint64) ReadOption {
	return func(r *read) error {
		if r.Op != api.OpGet {
			return errorf(api.Invalid, "the option At fits only Get; remove it")
		}
		r.At = &timestamp
		return nil
	}
}

// Limit bounds the page that [Client.Patches] returns, or each of the pages
// that [Client.List] fetches. 0 means 1,000, and no page holds over 10,000.
func Limit(n int) ReadOption {
	return func(r *read) error {
		if r.Op != api.OpPatches && r.Op != api.OpList {
			return errorf(api.Invalid, "the option Limit fits only Patches and List; remove it")
		}
		r.Limit = n
		return nil
	}
}

// Deleted makes [Client.List] include deleted documents. They have no Type, and
// the timestamp at which they were deleted.
func Deleted() ReadOption {
	return func(r *read) error {
		if r.Op != api.OpList {
			return errorf(api.Invalid, "the option Deleted fits only List; remove it")
		}
		r.Deleted = true
		return nil
	}
}
