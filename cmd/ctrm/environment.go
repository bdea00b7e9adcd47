package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Annotations of flags.
const (
	// hasVariable leaves out cobra's own flags: a CTRM_VERSION that a build
	// script exports must not turn into --version.
	hasVariable  = "ctrm_has_variable"
	fromVariable = "ctrm_from_variable"
	// mustBeGiven holds what the flag is for.
	mustBeGiven = "ctrm_required"
)

func variableOf(flag string) string {
	return "CTRM_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

func annotate(f *pflag.Flag, key string, values ...string) {
	if f.Annotations == nil {
		f.Annotations = map[string][]string{}
	}
	f.Annotations[key] = values
}

func annotated(f *pflag.Flag, key string) bool {
	_, ok := f.Annotations[key]
	return ok
}

// require makes it wrong usage to give neither the flag nor its variable.
func require(cmd *cobra.Command, name string) {
	f := cmd.Flags().Lookup(name)
	_, purpose := pflag.UnquoteUsage(f)
	annotate(f, mustBeGiven, purpose)
	f.Usage += " (required)"
}

// bindEnvironment gives each of the command's flags a variable.
func bindEnvironment(cmd *cobra.Command) {
	cmd.Flags().SortFlags = false
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		annotate(f, hasVariable)
		f.Usage += " [$" + variableOf(f.Name) + "]"
	})
}

// applyEnvironment sets the flags that were not given from their variables. An
// empty variable counts as unset.
func (a *app) applyEnvironment(cmd *cobra.Command) error {
	var errs []error
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Changed || !annotated(f, hasVariable) {
			return
		}
		variable := variableOf(f.Name)
		text := a.getenv(variable)
		if text == "" {
			if annotated(f, mustBeGiven) {
				errs = append(errs, fmt.Errorf("--%s (or %s) is required: %s", f.Name, variable, f.Annotations[mustBeGiven][0]))
			}
			return
		}
		if err := f.Value.Set(text); err != nil {
			if f.Value.Type() == "bool" {
				err = errors.New("give true or false")
			}
			errs = append(errs, fmt.Errorf("invalid value %q in %s: %w", text, variable, err))
		}
		f.Changed = true
		annotate(f, fromVariable)
	})
	return errors.Join(errs...)
}

// source returns the flag or the variable that set a value, as the user wrote it.
func source(cmd *cobra.Command, name string) string {
	if annotated(cmd.Flags().Lookup(name), fromVariable) {
		return variableOf(name)
	}
	return "--" + name
}

// onCommandLine reports whether the flag itself was given.
func onCommandLine(cmd *cobra.Command, name string) bool {
	f := cmd.Flags().Lookup(name)
	return f.Changed && !annotated(f, fromVariable)
}

// withVariables names the variables in force, for a failure that any setting
// may have caused.
func withVariables(cmd *cobra.Command, err error) error {
	var variables []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if annotated(f, fromVariable) {
			variables = append(variables, variableOf(f.Name))
		}
	})
	if len(variables) == 0 {
		return err
	}
	return hintf(err, "Settings came from %s.", strings.Join(variables, ", "))
}
