package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm"
)

func (a *app) tokenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token (--data DIR | --key-file FILE)",
		Short: "Make an access token",
		Long: `Print a token for the peers that run with --auth. It is made from the cluster's
secret, without asking any peer, and cannot be revoked before it expires.

The scope read allows reading, watching and listing the documents whose names
start with --prefix. write also allows changing and deleting them. admin also
allows "ctrm status", "leave", "recover" and metrics, whatever the prefix.`,
		Example: `  export CTRM_TOKEN=$(ctrm token --data peer1 --scope admin)
  ctrm token --key-file cluster.key --scope write --prefix team/ --ttl 720h`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	data := addDataFlag(cmd, "take the cluster's secret from a peer's data directory `DIR`")
	keyFile := addPathFlag(cmd, "key-file", "take the cluster's secret from `FILE`")
	scope := addChoiceFlag(cmd, "scope", "read", "the `SCOPE` to allow", "read", "write", "admin")
	prefix := addFlag(cmd, "prefix", "", "allow only the names that start with `PREFIX` (default: all)", parsePrefix)
	ttl := addFlag(cmd, "ttl", "1h", "the `DURATION` after which the token expires", parseTimeout)
	a.addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		chosen, err := oneOf(cmd, "data", "key-file")
		if err != nil {
			return err
		}
		path := keyFile.val
		switch chosen {
		case "":
			return usagef("a token is made from the cluster's secret; give --data DIR or --key-file FILE")
		case "data":
			path = keyPath(data.val)
		}
		token, expires, err := ctrm.NewToken(path, ctrm.TokenOptions{Scope: scope.val, Prefix: prefix.val, TTL: ttl.val})
		if err != nil {
			return withVariables(cmd, err)
		}
		return a.result(struct {
			Token   string    `json:"token"`
			Scope   string    `json:"scope"`
			Prefix  string    `json:"prefix"`
			Expires time.Time `json:"expires"`
		}{token, scope.val, prefix.val, expires.UTC()}, "%s", token)
	}
	return cmd
}

// oneOf returns which of two flags that exclude each other is in force, or "".
// As everywhere, a flag wins over a variable.
func oneOf(cmd *cobra.Command, one, other string) (string, error) {
	set := func(name string) bool { return cmd.Flags().Changed(name) }
	if onCommandLine(cmd, one) || onCommandLine(cmd, other) {
		set = func(name string) bool { return onCommandLine(cmd, name) }
	}
	switch {
	case set(one) && set(other):
		return "", usagef("give %s or %s, not both", source(cmd, one), source(cmd, other))
	case set(one):
		return one, nil
	case set(other):
		return other, nil
	default:
		return "", nil
	}
}
