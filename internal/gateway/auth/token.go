package auth

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/identity"
)

// maxToken is checked before a stranger's token is parsed. It leaves room for
// the longest prefix with every byte escaped.
const maxToken = 8 << 10

// Authority mints and verifies the tokens of one cluster.
type Authority struct {
	key     identity.Secret
	cluster string
	parser  *jwt.Parser
}

type claims struct {
	jwt.RegisteredClaims
	Scope  Scope  `json:"scope"`
	Prefix string `json:"prefix,omitempty"`
}

// New returns the authority of the cluster that has the given secret.
func New(secret identity.Secret) *Authority {
	// A key of its own, so that no token says anything about the overlay's.
	mac := hmac.New(sha256.New, secret[:])
	mac.Write([]byte("ctrm token key"))
	cluster := identity.ClusterID(secret)
	return &Authority{
		key: identity.Secret(mac.Sum(nil)), cluster: cluster,
		parser: jwt.NewParser(
			jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Alg()}),
			jwt.WithExpirationRequired(), jwt.WithAudience(cluster), jwt.WithStrictDecoding(),
		),
	}
}

// String keeps the key out of whatever prints an Authority.
func (a *Authority) String() string { return "the authority of cluster " + a.cluster }

// Mint returns a token that lasts for ttl, rounded up to the whole second on
// which it expires.
func (a *Authority) Mint(scope Scope, prefix string, ttl time.Duration) (token string, expires time.Time, err error) {
	if !slices.Contains(scopes, scope) {
		return "", expires, fmt.Errorf("there is no scope %q; use read, write or admin", scope)
	}
	if ttl <= 0 {
		return "", expires, fmt.Errorf("a token cannot last %v; give a positive time", ttl)
	}
	if err := (&api.Request{Op: api.OpList, Prefix: prefix}).Check(); err != nil {
		return "", expires, err
	}
	expires = time.Now().Add(ttl).Add(time.Second - 1).Truncate(time.Second)
	token, err = jwt.NewWithClaims(jwt.SigningMethodHS256, claims{
		RegisteredClaims: jwt.RegisteredClaims{Audience: jwt.ClaimStrings{a.cluster}, ExpiresAt: jwt.NewNumericDate(expires)},
		Scope:            scope, Prefix: prefix,
	}).SignedString(a.key[:])
	return token, expires, err
}

// The library's errors can quote a token, so none of them is passed on.
var (
	errMalformed = api.Errorf(api.Unauthorized, "the token is malformed; pass it exactly as \"ctrm token\" printed it")
	errForeign   = api.Errorf(api.Unauthorized, "the token was not made with this cluster's key; make one with \"ctrm token\" from its cluster.key")
)

// Verify returns what the token grants, or an Unauthorized error.
func (a *Authority) Verify(token string) (*Grant, error) {
	if len(token) > maxToken {
		return nil, errMalformed
	}
	var c claims
	_, err := a.parser.ParseWithClaims(token, &c, func(*jwt.Token) (any, error) { return a.key[:], nil })
	switch {
	case errors.Is(err, jwt.ErrTokenSignatureInvalid), errors.Is(err, jwt.ErrTokenInvalidAudience):
		return nil, errForeign
	case errors.Is(err, jwt.ErrTokenExpired):
		return nil, ErrExpired
	case err != nil, !slices.Contains(scopes, c.Scope):
		return nil, errMalformed
	}
	return &Grant{Scope: c.Scope, Prefix: c.Prefix, Expires: c.ExpiresAt.Time}, nil
}
