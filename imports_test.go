package ctrm_test

import (
	"os"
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

// order returns the packages that the table in docs/design.md names, from the top.
func order(t *testing.T) (names []string) {
	t.Helper()
	page, err := os.ReadFile("docs/design.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "\n| Packages |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, row := range strings.Split(table, "\n")[2:] {
		for name := range strings.SplitSeq(strings.Split(row, "|")[1], ",") {
			if name = strings.Trim(name, " `"); name != "ctrm" {
				name = "ctrm/" + name
			}
			names = append(names, name)
		}
	}
	return names
}

// place returns where a package stands in the order, or -1.
func place(names []string, pkg string) int {
	if i := slices.Index(names, pkg); i >= 0 {
		return i
	}
	return slices.IndexFunc(names, func(name string) bool {
		tree, ok := strings.CutSuffix(name, "...")
		return ok && strings.HasPrefix(pkg+"/", tree)
	})
}

func TestImportsPointDownTheTableInTheDesign(t *testing.T) {
	names, used := order(t), map[int]bool{}
	for pkg, direct := range imports(t, "Imports") {
		at := place(names, pkg)
		if used[at] = true; at < 0 {
			t.Errorf("%s has no place in the table", pkg)
		}
		for _, other := range direct {
			if (other == "ctrm" || strings.HasPrefix(other, "ctrm/")) && place(names, other) < at {
				t.Errorf("%s imports %s, which comes before it", pkg, other)
			}
		}
	}
	for i, name := range names {
		if !used[i] {
			t.Errorf("the table names %s, which is no package", name)
		}
	}
}

func TestTheClientLinksNoPartOfAPeerAndConsensusKnowsNoDocument(t *testing.T) {
	deps := imports(t, "Deps")
	for _, dep := range deps["ctrm/client"] {
		if strings.Contains(dep, "raft") || strings.Contains(dep, "libp2p") || strings.Contains(dep, "pebble") {
			t.Errorf("the client depends on %s", dep)
		}
	}
	for _, other := range imports(t, "Imports")["ctrm/group/internal/consensus"] {
		if slices.Contains([]string{"ctrm/uct", "ctrm/internal/api", "ctrm/internal/placement", "ctrm/internal/peer/directory"}, other) {
			t.Errorf("consensus imports %s", other)
		}
	}
}

func TestEachLibraryStaysInItsPackage(t *testing.T) {
	for pkg, direct := range imports(t, "Imports") {
		for _, path := range direct {
			switch {
			case strings.HasPrefix(path, "github.com/hashicorp/raft") && pkg != "ctrm/group/internal/consensus",
				strings.HasPrefix(path, "github.com/libp2p/") && pkg != "ctrm/dht",
				pkg == "ctrm/uct" && (path == "net" || path == "os" || strings.Contains(path, "rand")):
				t.Errorf("%s imports %s", pkg, path)
			}
		}
	}
}
