package peer

import (
	"net"
	"strings"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/ctrm-project/ctrm/internal/peer/datadir"
)

// The addresses here are only judged. Nothing binds or dials them.
func TestBeyondLoopbackAPeerNeedsAuthOrConsentAndWarnsUntilItHasTLS(t *testing.T) {
	for _, c := range []struct {
		access           datadir.Access
		refusal, warning string
	}{
		{access: datadir.Access{}, refusal: "pass --auth, or --insecure"},
		{access: datadir.Access{TLSCert: "c"}, refusal: "pass --auth, or --insecure"},
		{access: datadir.Access{Insecure: true}, warning: "without authentication"},
		{access: datadir.Access{Auth: true}, warning: "without TLS"},
		{access: datadir.Access{Auth: true, TLSCert: "c"}},
	} {
		for _, ip := range []net.IP{nil, net.IPv4zero, net.IPv6zero, net.IPv4(192, 0, 2, 1), net.IPv4(127, 0, 0, 1), net.IPv6loopback} {
			want := c
			if ip.IsLoopback() {
				want.refusal, want.warning = "", ""
			}
			core, logs := observer.New(zap.WarnLevel)
			err := checkExposure(&net.TCPAddr{IP: ip}, c.access, zap.New(core))
			if (err != nil) != (want.refusal != "") || err != nil && !strings.Contains(err.Error(), want.refusal) ||
				(logs.FilterMessageSnippet(want.warning).Len() == 1) != (want.warning != "") {
				t.Errorf("%+v on %v: %v, %v", c.access, ip, err, logs.All())
			}
		}
	}
}

func TestAuthEndsTheConsentToGoWithoutIt(t *testing.T) {
	access := datadir.Access{Insecure: true}
	for _, cfg := range []Config{{Auth: true}, {Insecure: true}, {Forget: []string{"auth"}}} {
		var err error
		if access, err = cfg.access(access); err != nil || access.Insecure || access.Auth != (cfg.Forget == nil) {
			t.Errorf("after %+v: %+v, %v", cfg, access, err)
		}
	}
}
