package auth

import (
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

func TestAListingForABackupIsRefusedRatherThanNarrowed(t *testing.T) {
	g := Grant{Scope: Read, Prefix: "team/", Expires: time.Now().Add(time.Hour)}
	for prefix, want := range map[string]api.Code{"": api.Forbidden, "team/": ""} {
		if err := g.Admit(&api.Request{Op: api.OpList, Prefix: prefix, Deleted: true}); api.CodeOf(err) != want {
			t.Errorf("prefix %q: got %v", prefix, err)
		}
	}
}
