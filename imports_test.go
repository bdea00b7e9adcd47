package ctrm_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/ctrm-project/ctrm"

// imports maps each package of the module to a field of "go list".
func imports(t *testing.T, field string) map[string][]string {
	t.Helper()
	output, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .`+field+` " "}}`, "./...").Output()
	if err != nil {
		t.Fatal(err)
	}
	all := map[string][]string{}
	for line := range strings.Lines(strings.ReplaceAll(string(output), module, "ctrm")) {
		words := strings.Fields(line)
		all[words[0]] = words[1:]
	}
	return all
}

func TestImportsPointOneWay(t *testing.T) {
	deps := imports(t, "Deps")
	layers := [][]string{{"ctrm/cmd/ctrm"}, {"ctrm"}, {"ctrm/group"}, {"ctrm/uct", "ctrm/dht", "ctrm/failure"}}
	for depth, layer := range layers {
		for _, pkg := range layer {
			for otherDepth, others := range layers {
				for _, other := range others {
					if got := slices.Contains(deps[pkg], other); got != (otherDepth > depth) {
						t.Errorf("%s depends on %s: %v", pkg, other, got)
					}
				}
			}
		}
	}
	for _, dep := range deps["ctrm/client"] {
		if strings.Contains(dep, "raft") || strings.Contains(dep, "libp2p") || strings.Contains(dep, "pebble") {
			t.Errorf("the client depends on %s", dep)
		}
	}
	if slices.Contains(deps["ctrm"], "ctrm/internal/tools/faults") {
		t.Error("an ordinary peer links fault injection")
	}
}

func TestEachLibraryStaysInItsPackage(t *testing.T) {
	for pkg, direct := range imports(t, "Imports") {
		for _, path := range direct {
			switch {
			case strings.HasPrefix(path, "github.com/hashicorp/raft") && pkg != "ctrm/group",
				strings.HasPrefix(path, "github.com/libp2p/") && pkg != "ctrm/dht",
				pkg == "ctrm/uct" && (path == "net" || path == "os" || strings.Contains(path, "rand")):
				t.Errorf("%s imports %s", pkg, path)
			}
		}
	}
}
