package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestEveryEditStillMatchesItsSource(t *testing.T) {
	module, goSource, err := roots(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range faults {
		if _, err := apply(module, f.edits); err != nil {
			t.Errorf("%s: %v", f.name, err)
		}
	}
	if _, err := apply(goSource, exactRuntime); err != nil {
		t.Errorf("-exact: %v", err)
	}
}

func TestAnEditMustMatchExactlyOnce(t *testing.T) {
	root := t.TempDir()
	path := filepath.Join(root, "f.go")
	if err := os.WriteFile(path, []byte("one two two"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, old := range []string{"two", "three"} {
		if _, err := apply(root, []edit{{"f.go", old, "x"}}); err == nil {
			t.Errorf("an edit of %q was applied", old)
		}
	}
	files, err := apply(root, []edit{{"f.go", "one", "1"}, {"f.go", "two two", "2"}})
	if err != nil || files[path] != "1 2" {
		t.Errorf("two edits gave %q, %v", files[path], err)
	}
}

func TestOnlyABrokenRuleOrAPanicIsACatch(t *testing.T) {
	exit := errors.New("exit status 1")
	for output, want := range map[string]string{
		"x_test.go:1: history ab12\nx_test.go:2: broke the rule of one vote: twice\n": "one vote: twice",
		"=== RUN\npanic: no entry\n\ngoroutine 1":                                     "panic: no entry",
		"panic: the simulation is frozen, or does not end":                            "",
		"x_test.go:1: CTRM_LOGS is wrong\n":                                           "",
	} {
		if got, err := readOutcome(output, exit); got.broken != want || (err != nil) != (want == "") {
			t.Errorf("%q gave %q, %v", output, got.broken, err)
		}
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	for _, args := range []string{"no-such-fault", "-seeds 0", "-seeds x", "-first 18446744073709551615 -seeds 2", "nothing -v"} {
		if _, err := parse(strings.Fields(args), io.Discard); err == nil {
			t.Errorf("%q was accepted", args)
		}
	}
}
