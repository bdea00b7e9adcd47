package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestWrongUsageExitsWith2AndSaysWhy(t *testing.T) {
	u := offline(t)
	t.Chdir(t.TempDir())
	for line, want := range map[string]string{
		"gte":                              "Did you mean this?",
		"help nothing":                     `unknown command "nothing"`,
		"completion":                       "name a shell",
		"completion csh":                   `unknown command "csh"`,
		"get":                              "NAME is missing",
		"get a b":                          `unexpected argument "b"`,
		"get ..":                           "cannot name a document",
		"get a --nope":                     "unknown flag: --nope",
		"get a --at -1":                    "a timestamp is a whole number",
		"get a --timeout 5":                "with its unit",
		"get a --server ftp://127.0.0.1:0": "--server",
		"get a --server ,":                 "an item is empty",
		"append a b --type xml":            "give log, text or json",
		"append a b --file c":              "not both",
		"append a b --key=":                "the key is empty",
		"log a --limit 0":                  "1 or more",
		"list a --prefix b":                "not both",
		"list \x1b":                        "control character",
		"trim a":                           "--through (or CTRM_THROUGH) is required",
		"replay f":                         "--doc (or CTRM_DOC) is required",
		"replay f --doc a --batch 10001":   "from 1 to 10000",
		"serve":                            "--data (or CTRM_DATA) is required",
		"serve --data=":                    "the path is empty",
		"serve --data d --listen 7500":     "give HOST:PORT",
		"serve --data d --log-level loud":  "give debug, info, warn or error",
		"init --data d --replicas 0":       "from 1 to 15",
		"init --data d --ack-threshold 4":  "only 3 holders",
		"dev --peers 0":                    "from 1 to 64",
		"version now":                      "unexpected argument",
	} {
		u.exits(exitUsage, want, strings.Fields(line)...)
	}
	if left, err := os.ReadDir("."); err != nil || len(left) > 0 {
		t.Errorf("wrong usage left %v, %v", left, err)
	}
}

func TestBadVariableIsNamedUnlessItsFlagWins(t *testing.T) {
	u := offline(t)
	for variable, text := range map[string]string{"CTRM_SERVER": "ftp://x", "CTRM_TIMEOUT": "soon", "CTRM_STALE": "maybe", "CTRM_AT": "0x10"} {
		u.with(variable, text).exits(exitUsage, "in "+variable, "get", "a")
	}
	u.with("CTRM_AT", "x").exits(exitFailure, "unavailable", "get", "a", "--at", "1")
	u.with("CTRM_ACK_THRESHOLD", "9").exits(exitUsage, "CTRM_ACK_THRESHOLD is 9", "init", "--data", t.TempDir())
}

func TestCobrasOwnFlagsHaveNoVariables(t *testing.T) {
	u := offline(t).with("CTRM_VERSION", "1.2.3").with("CTRM_HELP", "me")
	u.prints(u.succeeds("--version"), "version")
}

func TestErrorsAreJSONWhenAskedFor(t *testing.T) {
	u := offline(t)
	for _, tc := range []struct {
		user user
		line string
		exit int
		code string
	}{
		{u, "get --nope --json", exitUsage, "invalid"},
		{u.with("CTRM_JSON", "1"), "get", exitUsage, "invalid"},
		{u, "--json status", exitFailure, "unavailable"},
		{u.piping("{"), "replay - --doc a --json", exitFailure, "failed"},
	} {
		var got problem
		stderr := tc.user.exits(tc.exit, "", strings.Fields(tc.line)...)
		if err := json.Unmarshal([]byte(stderr), &got); err != nil || got.Code != tc.code || got.Detail == "" {
			t.Errorf("%s: got %q, %v; want code %s", tc.line, stderr, err, tc.code)
		}
	}
}

func TestEveryCommandHasAnExampleAndIsInTheReference(t *testing.T) {
	reference, err := os.ReadFile("../../docs/cli.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, cmd := range new(app).rootCommand().Commands() {
		if cmd.GroupID == "" {
			continue
		}
		if !strings.Contains(cmd.Example, cmd.CommandPath()) || !strings.Contains(string(reference), cmd.CommandPath()) {
			t.Errorf("%s lacks an example or is not in the reference", cmd.CommandPath())
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if !strings.Contains(string(reference), "--"+f.Name) {
				t.Errorf("%s --%s is not in the reference", cmd.CommandPath(), f.Name)
			}
		})
	}
}

func TestCompletionOffersNamesTypesAndDirectories(t *testing.T) {
	u := online(t)
	name := u.doc()
	u.succeeds("append", name, "[]", "--type", "text")
	u.succeeds("append", name+"$(date)", "x")
	// Completion reads this peer's replica, which the get brings up to date.
	u.succeeds("get", name)
	u.prints(name+"\ttext\n:4\n", "__complete", "trim", name)
	u.prints(":4\n", "__complete", "append", name, "")
	u.prints("log\ntext\njson\n:4\n", "__complete", "append", "--type", "")
	u.prints(":16\n", "__complete", "serve", "--data", "")
	offline(t).prints(":4\n", "__complete", "get", "")
	if script := u.succeeds("completion", "bash"); !strings.Contains(script, "__start_ctrm") {
		t.Errorf("no bash completion in %.200q", script)
	}
}
