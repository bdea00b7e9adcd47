package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/trace"
)

const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

// usageError is a mistake in the command line or in a CTRM_… variable.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// hintedError adds the way out in terms of commands and flags, which the
// packages below do not know.
type hintedError struct {
	error
	hint string
}

func (e hintedError) Unwrap() error { return e.error }

func hintf(err error, format string, args ...any) error {
	return hintedError{err, fmt.Sprintf(format, args...)}
}

// problem is an error under --json, with the fields of the HTTP API's.
type problem struct {
	Code      string  `json:"code"`
	Detail    string  `json:"detail"`
	Timestamp *uint64 `json:"timestamp,omitempty"`
	Trimmed   uint64  `json:"trimmed,omitempty"`
	Key       string  `json:"key,omitempty"`
	Hint      string  `json:"hint,omitempty"`
}

func problemOf(err error) problem {
	p := problem{Code: "failed", Detail: err.Error()}
	if e, ok := errors.AsType[*client.Error](err); ok {
		p = problem{Code: e.Code, Detail: e.Detail, Trimmed: e.Trimmed, Key: e.Key}
		if errors.Is(e, client.ErrConflict) {
			p.Timestamp = &e.Timestamp // 0 is a timestamp too
		}
	}
	switch {
	case errors.Is(err, trace.ErrExists):
		p.Code = string(api.Conflict)
	case errors.Is(err, trace.ErrMismatch):
		p.Code = "mismatch"
	}
	if e, ok := errors.AsType[hintedError](err); ok {
		p.Hint = e.hint
	}
	return p
}

// report prints err, if any, and returns the exit code.
func (a *app) report(cmd *cobra.Command, err error) int {
	if err == nil {
		return exitOK
	}
	p, exit := problemOf(err), exitFailure
	if _, ok := errors.AsType[usageError](err); ok {
		p.Code, exit = string(api.Invalid), exitUsage
		p.Hint = fmt.Sprintf("See \"%s --help\".", cmd.CommandPath())
	}
	if a.json {
		_ = writeJSON(a.stderr, p) // there is nowhere else to say it
		return exit
	}
	message := strings.TrimSpace(err.Error() + "\n" + p.Hint)
	fmt.Fprintf(a.stderr, "ctrm: %s\n", escapeText(message))
	return exit
}

// askedForJSON reads --json from a command line that could not be parsed.
func (a *app) askedForJSON(args []string) bool {
	setting := a.getenv(variableOf("json"))
	for _, arg := range args {
		if arg == "--" {
			break
		}
		if arg == "--json" {
			setting = "true"
		} else if text, ok := strings.CutPrefix(arg, "--json="); ok {
			setting = text
		}
	}
	on, _ := strconv.ParseBool(setting) // a bad setting is off
	return on
}

// detailOf returns the text of a failed check without its code, for use as the
// cause of a usage error.
func detailOf(err error) error {
	if e, ok := errors.AsType[*api.Error](err); ok {
		return errors.New(e.Detail)
	}
	if e, ok := errors.AsType[*client.Error](err); ok {
		return errors.New(e.Detail)
	}
	return err
}
