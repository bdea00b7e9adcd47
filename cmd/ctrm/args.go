package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/internal/api"
)

// arguments checks positional arguments against their names in the usage line.
// Optional ones are in brackets, and NAME must be able to name a document.
func arguments(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := cmd.Root().Name() + " " + cmd.Use
		if len(args) > len(names) {
			return fmt.Errorf("unexpected argument %q; the usage is %q", args[len(names)], usage)
		}
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("%s is missing; the usage is %q", names[len(args)], usage)
		}
		if len(args) > 0 && names[0] == "NAME" {
			_, err := parseName(args[0])
			return err
		}
		return nil
	}
}

func parseName(text string) (string, error) {
	return text, detailOf(api.CheckName(text))
}

func parsePrefix(text string) (string, error) {
	return text, detailOf((&api.Request{Op: api.OpList, Prefix: text}).Check())
}

func parseKey(text string) (string, error) {
	if text == "" {
		return "", fmt.Errorf("the key is empty; give 1 to %d bytes", api.MaxKey)
	}
	return text, detailOf((&api.Request{Op: api.OpList, Key: text}).Check())
}
