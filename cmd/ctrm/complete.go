package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
)

const (
	// completionWait is short because the user's shell is frozen meanwhile.
	completionWait  = time.Second
	completionNames = 200
)

func completeFlag(cmd *cobra.Command, name string, complete cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(name, complete); err != nil {
		panic(err)
	}
}

// completeName completes the first argument with the names of documents. It
// offers nothing, in silence, if no peer answers in time.
func (r *remote) completeName(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	const directive = cobra.ShellCompDirectiveNoFileComp
	if len(args) > 0 {
		return nil, directive
	}
	// A required flag is usually still missing, so only the servers matter.
	_ = r.app.applyEnvironment(cmd)
	c, err := r.connect(cmd)
	if err != nil {
		return nil, directive
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), completionWait)
	defer cancel()

	var names []cobra.Completion
	seen := 0
	for doc, err := range c.List(ctx, typed, client.Stale(), client.Limit(completionNames)) {
		if err != nil {
			break
		}
		// Names come from other users, and some shells expand what is offered.
		if !strings.ContainsFunc(doc.Name, disruptive) && !strings.ContainsAny(doc.Name, "$`") {
			names = append(names, cobra.CompletionWithDesc(doc.Name, string(doc.Type)))
		}
		if seen++; seen == completionNames {
			break
		}
	}
	return names, directive
}
