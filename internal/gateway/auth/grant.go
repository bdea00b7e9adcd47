// Package auth decides who may do what. It owns access tokens, the scope that
// each operation needs, and the certificates by which clients know a peer. It
// knows nothing of HTTP, groups or storage.
package auth

import (
	"slices"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Scope names a set of operations.
type Scope string

// The scopes. Each includes those before it.
const (
	// Join reaches no document. A joining peer sends it to an address that it
	// has no reason to trust yet.
	Join  Scope = "join"
	Read  Scope = "read"
	Write Scope = "write"
	Admin Scope = "admin"
)

var scopes = []Scope{Join, Read, Write, Admin}

// OpMetrics stands for reading a peer's metrics, which no api.Service does.
const OpMetrics api.Op = "metrics"

// reach says which documents an operation touches.
type reach int

const (
	oneDocument reach = iota // the one in Name
	listing                  // those under Prefix
	noDocument
)

// rules is all that a token can allow. An operation that is missing here is
// refused to every token.
var rules = map[api.Op]struct {
	least Scope
	reach reach
}{
	api.OpStatus: {Join, noDocument},

	api.OpGet:         {Read, oneDocument},
	api.OpPatches:     {Read, oneDocument},
	api.OpGetSnapshot: {Read, oneDocument},
	api.OpWatch:       {Read, oneDocument},
	api.OpLocate:      {Read, oneDocument},
	api.OpList:        {Read, listing},

	api.OpUpdate:      {Write, oneDocument},
	api.OpResolve:     {Write, oneDocument},
	api.OpPutSnapshot: {Write, oneDocument},
	api.OpTrim:        {Write, oneDocument},
	api.OpDelete:      {Write, oneDocument},
	api.OpSeed:        {Write, oneDocument},
	api.OpSignal:      {Write, oneDocument},

	api.OpCluster:    {Admin, noDocument},
	api.OpLeave:      {Admin, noDocument},
	api.OpLostGroups: {Admin, noDocument},
	api.OpRecover:    {Admin, noDocument},
	OpMetrics:        {Admin, noDocument},
}

// Grant is what a token allows. The zero value allows nothing.
type Grant struct {
	Scope Scope
	// Prefix is what the names of its documents start with, byte for byte.
	Prefix  string
	Expires time.Time
}

// ErrExpired is the answer to a token whose time is up.
var ErrExpired = api.Errorf(api.Unauthorized, "the token has expired; get a new one, as with \"ctrm token\"")

// Admit refuses a request that the grant does not cover. It narrows a listing
// that spans more than the grant's prefix to that prefix.
func (g *Grant) Admit(req *api.Request) error {
	rule, known := rules[req.Op]
	switch {
	case !time.Now().Before(g.Expires):
		return ErrExpired
	case !known:
		return api.Errorf(api.Forbidden, "no token allows the operation %.40q; see docs/access.md", req.Op)
	case slices.Index(scopes, g.Scope) < slices.Index(scopes, rule.least):
		return api.Errorf(api.Forbidden, "%s needs the scope %s, and the token has %s; use another token", req.Op, rule.least, g.Scope)
	// Deleted names are listed for backups, which must not be partial unawares.
	case rule.reach == listing && !req.Deleted && strings.HasPrefix(g.Prefix, req.Prefix):
		req.Prefix = g.Prefix
	case rule.reach == listing && !strings.HasPrefix(req.Prefix, g.Prefix),
		rule.reach == oneDocument && !strings.HasPrefix(req.Name, g.Prefix):
		return api.Errorf(api.Forbidden, "the token is only for names that start with %q; use such a name, or another token", g.Prefix)
	}
	return nil
}
