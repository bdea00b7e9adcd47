package main

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// value is a flag that checks its text as it is set, so that a bad one is
// blamed on the flag or the variable from which it came.
type value[T any] struct {
	val T
	// given is false while val is the default.
	given bool
	text  string
	parse func(string) (T, error)
}

func (v *value[T]) String() string { return v.text }
func (v *value[T]) Type() string   { return "value" }

func (v *value[T]) Set(text string) (err error) {
	v.val, err = v.parse(text)
	v.text, v.given = text, true
	return err
}

// addFlag defines a flag. A word in backquotes in usage names its value.
func addFlag[T any](cmd *cobra.Command, name, byDefault, usage string, parse func(string) (T, error)) *value[T] {
	v := &value[T]{text: byDefault, parse: parse}
	if byDefault != "" {
		var err error
		if v.val, err = parse(byDefault); err != nil {
			panic(err)
		}
	}
	cmd.Flags().Var(v, name, usage)
	completeFlag(cmd, name, cobra.NoFileCompletions)
	return v
}

// addPathFlag defines a flag that the shell completes with file names.
func addPathFlag(cmd *cobra.Command, name, usage string) *value[string] {
	v := &value[string]{parse: parsePath}
	cmd.Flags().Var(v, name, usage)
	return v
}

func addDataFlag(cmd *cobra.Command, usage string) *value[string] {
	v := addPathFlag(cmd, "data", usage)
	completeFlag(cmd, "data", cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs))
	return v
}

func anyOf(choices []string) string {
	last := len(choices) - 1
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

func addChoiceFlag(cmd *cobra.Command, name, byDefault, usage string, choices ...string) *value[string] {
	options := anyOf(choices)
	v := &value[string]{val: byDefault, text: byDefault, parse: func(text string) (string, error) {
		if !slices.Contains(choices, text) {
			return "", errors.New("give " + options)
		}
		return text, nil
	}}
	cmd.Flags().Var(v, name, usage+": "+options)
	completeFlag(cmd, name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
	return v
}

// addListFlag defines a flag that can be repeated or separated by commas. What
// is given replaces the default. check may be nil.
func addListFlag(cmd *cobra.Command, name, byDefault, usage string, check func(string) error) *value[[]string] {
	var v *value[[]string]
	v = addFlag(cmd, name, byDefault, usage, func(text string) (list []string, err error) {
		if v != nil && v.given {
			list = v.val
		}
		for item := range strings.SplitSeq(text, ",") {
			if item = strings.TrimSpace(item); item == "" {
				return nil, errors.New("an item is empty; remove it")
			}
			if check != nil {
				if err := check(item); err != nil {
					return nil, err
				}
			}
			list = append(list, item)
		}
		return list, nil
	})
	return v
}

func hiddenJSONFlag() *pflag.Flag {
	var flags pflag.FlagSet
	flags.Bool("json", false, "")
	f := flags.Lookup("json")
	f.Hidden = true
	return f
}

func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("the path is empty")
	}
	return text, nil
}

// parseTimestamp reads decimal only; pflag's own numbers take 010 for 8.
func parseTimestamp(text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, errors.New("a timestamp is a whole number, 0 or more")
	}
	return n, nil
}

// countUpTo parses a number from 1 to most.
func countUpTo(most int) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		switch {
		case err == nil && n >= 1 && n <= most:
			return n, nil
		case most == math.MaxInt:
			return 0, errors.New("give a whole number, 1 or more")
		default:
			return 0, fmt.Errorf("give a whole number from 1 to %d", most)
		}
	}
}

func parseTimeout(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, errors.New("give a positive duration with its unit, such as 500ms, 30s or 2m")
	}
	return d, nil
}

func parseHostPort(text string) (string, error) {
	_, port, err := net.SplitHostPort(text)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.Contains(text, "/") {
		return "", errors.New("give HOST:PORT, such as 127.0.0.1:7410; port 0 picks a free one")
	}
	return text, nil
}
