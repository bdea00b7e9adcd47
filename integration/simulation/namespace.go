package simulation

import (
	"fmt"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// namespace gives a round documents of its own, though every trial uses the same
// names. In round 1, doc-7 is kept as "1/doc-7!42": the number puts it in the same
// group as its name would, and the mark sorts before all that a name can go on with.
type namespace struct {
	prefix string
	stored map[string]string
}

func newNamespace(round int, docs []trial.Document) namespace {
	ns := namespace{prefix: fmt.Sprint(round, "/"), stored: map[string]string{}}
	place := func(name string) keyspace.Prefix { return keyspace.PrefixOf(keyspace.HashOf(name).Point(), 8) }
	for _, doc := range docs {
		for n := 0; ns.stored[doc.Name] == ""; n++ {
			if name := fmt.Sprintf("%s%s!%d", ns.prefix, doc.Name, n); place(name) == place(doc.Name) {
				ns.stored[doc.Name] = name
			}
		}
	}
	return ns
}

// enter turns a trial's names into the cluster's.
func (ns namespace) enter(req *api.Request) {
	if req.Name = ns.stored[req.Name]; req.Op == api.OpList {
		req.Prefix = ns.prefix + req.Prefix
	}
}

// leave turns them back.
func (ns namespace) leave(resp *api.Response) {
	for i, row := range resp.Docs {
		resp.Docs[i].Name, _, _ = strings.Cut(strings.TrimPrefix(row.Name, ns.prefix), "!")
	}
}
