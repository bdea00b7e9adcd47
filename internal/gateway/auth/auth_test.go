package auth

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth/authtest"
	"github.com/ctrm-project/ctrm/internal/identity"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestATokenGrantsWhatWasMintedUntilItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, prefix := New(identity.NewSecret()), strings.Repeat("<", api.MaxName) // JSON makes six bytes of each
		token, expires, err := a.Mint(Write, prefix, 1500*time.Millisecond)
		must(t, err)
		if lasts := time.Until(expires); lasts != 2*time.Second {
			t.Errorf("it lasts %v", lasts)
		}
		time.Sleep(time.Until(expires) - time.Nanosecond)
		grant, err := a.Verify(token)
		must(t, err)
		if grant.Scope != Write || grant.Prefix != prefix || !grant.Expires.Equal(expires) {
			t.Errorf("got %+v", grant)
		}
		req := &api.Request{Op: api.OpUpdate, Name: prefix}
		must(t, grant.Admit(req))
		time.Sleep(time.Nanosecond)
		if _, err := a.Verify(token); !errors.Is(err, ErrExpired) || !errors.Is(grant.Admit(req), ErrExpired) {
			t.Errorf("at its expiry: %v, %v", err, grant.Admit(req))
		}
	})
}

func TestOnlyWhatTheClusterMintedIsATokenAndRefusalsQuoteNothing(t *testing.T) {
	secret := identity.NewSecret()
	a := New(secret)
	sign := func(method jwt.SigningMethod, key any, changes jwt.MapClaims) string {
		c := jwt.MapClaims{"aud": a.cluster, "exp": time.Now().Add(time.Hour).Unix(), "scope": "read"}
		maps.Copy(c, changes)
		maps.DeleteFunc(c, func(_ string, v any) bool { return v == nil })
		token, err := jwt.NewWithClaims(method, c).SignedString(key)
		must(t, err)
		return token
	}
	own := func(changes jwt.MapClaims) string { return sign(jwt.SigningMethodHS256, a.key[:], changes) }
	good := own(nil)
	_, err := a.Verify(good)
	must(t, err)
	raised, parts := strings.Split(own(jwt.MapClaims{"scope": "admin"}), "."), strings.Split(good, ".")
	foreign, _, err := New(identity.NewSecret()).Mint(Read, "", time.Hour)
	must(t, err)

	for name, token := range map[string]string{
		"empty":             "",
		"cut short":         good[:len(good)-1],
		"too long":          own(jwt.MapClaims{"pad": strings.Repeat("x", maxToken)}),
		"changed claims":    parts[0] + "." + raised[1] + "." + parts[2],
		"unsigned":          sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, nil),
		"another algorithm": sign(jwt.SigningMethodHS512, a.key[:], nil),
		"the raw secret":    sign(jwt.SigningMethodHS256, secret[:], nil),
		"another cluster":   foreign,
		"another audience":  own(jwt.MapClaims{"aud": "other"}),
		"no audience":       own(jwt.MapClaims{"aud": nil}),
		"no expiry":         own(jwt.MapClaims{"exp": nil}),
		"no scope":          own(jwt.MapClaims{"scope": nil}),
		"unknown scope":     own(jwt.MapClaims{"scope": "root"}),
	} {
		if grant, err := a.Verify(token); grant != nil || !errors.Is(err, errMalformed) && !errors.Is(err, errForeign) {
			t.Errorf("%s: got %+v, %v", name, grant, err)
		}
	}
	if got := fmt.Sprintf("%v %+v", a, a); strings.Count(got, "the authority of") != 2 {
		t.Errorf("an authority prints as %s", got)
	}
}

func TestMintRefusesWhatNoPeerWouldHonour(t *testing.T) {
	a := New(identity.NewSecret())
	for want, c := range map[string]struct {
		scope  Scope
		prefix string
		ttl    time.Duration
	}{"no scope": {"root", "", time.Hour}, "not UTF-8": {Read, "\xff", time.Hour}, "positive": {Read, "", 0}} {
		if _, _, err := a.Mint(c.scope, c.prefix, c.ttl); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAnOperationWithoutARuleIsRefusedAndNoWritePassesAsARead(t *testing.T) {
	later := time.Now().Add(time.Hour)
	for _, op := range []api.Op{"", "format", "GET"} {
		if err := (&Grant{Scope: Admin, Expires: later}).Admit(&api.Request{Op: op}); api.CodeOf(err) != api.Forbidden {
			t.Errorf("%q: %v", op, err)
		}
	}
	for op, rule := range rules {
		if op.Writes() && (rule.least != Write || rule.reach != oneDocument) {
			t.Errorf("%s has the rule %v", op, rule)
		}
		if (&Grant{}).Admit(&api.Request{Op: op}) == nil || (&Grant{Expires: later}).Admit(&api.Request{Op: op}) == nil {
			t.Errorf("no scope allows %s", op)
		}
	}
}

func TestAListingIsNarrowedToThePrefixOrRefused(t *testing.T) {
	grant := Grant{Scope: Read, Prefix: "team/", Expires: time.Now().Add(time.Hour)}
	for asked, want := range map[string]string{"": "team/", "te": "team/", "team/": "team/", "team/a": "team/a", "teams": "", "x": ""} {
		req := api.Request{Op: api.OpList, Prefix: asked, Name: "team/decoy"}
		if err := grant.Admit(&req); (err == nil) != (want != "") || err == nil && req.Prefix != want {
			t.Errorf("%q became %q, %v", asked, req.Prefix, err)
		}
	}
}

func FuzzVerify(f *testing.F) {
	a := New(identity.Secret{1})
	foreign, _, err := New(identity.Secret{2}).Mint(Admin, "p", time.Hour)
	must(f, err)
	f.Add(foreign)
	f.Add("e30.bnVsbA.")
	f.Fuzz(func(t *testing.T, token string) {
		if grant, err := a.Verify(token); grant != nil || api.CodeOf(err) != api.Unauthorized {
			t.Errorf("got %+v, %v", grant, err)
		}
	})
}

func TestARenewedCertificateIsTakenUpAndAHalfWrittenOneIsNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		certFile, keyFile := authtest.Certificate(t, dir)
		core, logs := observer.New(zap.WarnLevel)
		settings, err := ServerTLS(certFile, keyFile, zap.New(core))
		must(t, err)
		served := func() []byte {
			time.Sleep(rereadAfter)
			cert, err := settings.GetCertificate(&tls.ClientHelloInfo{})
			must(t, err)
			return cert.Leaf.Raw
		}
		first := served()
		otherCert, _ := authtest.Certificate(t, t.TempDir())
		must(t, os.Rename(otherCert, certFile))
		for range 2 {
			if !bytes.Equal(served(), first) || logs.Len() != 1 {
				t.Errorf("a certificate without its key was served, or warned of %d times", logs.Len())
			}
		}
		authtest.Certificate(t, dir)
		if bytes.Equal(served(), first) {
			t.Error("the old certificate is still served")
		}
	})
}

func TestUnusableTLSFilesAreRefusedByName(t *testing.T) {
	certFile, keyFile := authtest.Certificate(t, t.TempDir())
	_, swapped := ServerTLS(keyFile, certFile, zap.NewNop())
	_, noCert := ClientTLS(keyFile)
	_, missing := ClientTLS(keyFile + ".gone")
	for _, err := range []error{swapped, noCert, missing} {
		if err == nil || !strings.Contains(err.Error(), keyFile) {
			t.Errorf("got %v", err)
		}
	}
}
