package console

import (
	"fmt"
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/dht"
)

func TestPageReachesEveryFileAndNothingElse(t *testing.T) {
	reference := regexp.MustCompile(`(?m)(?:src|href)="([^"]*)"|^import .* from "([^"]*)"|url\(([^)]*)\)|@import (.*)`)
	reached := map[string]bool{}
	for queue := [][]byte{Page(false)}; len(queue) > 0; queue = queue[1:] {
		for _, match := range reference.FindAllStringSubmatch(string(queue[0]), -1) {
			target := strings.Join(match[1:], "")
			name := strings.TrimPrefix(strings.TrimPrefix(target, "console/"), "./")
			content, contentType, ok := File(name)
			if !ok || contentType == "" {
				t.Errorf("%q is not among the files, or has no type", target)
			} else if !reached[name] {
				reached[name], queue = true, append(queue, content)
			}
		}
	}
	files, err := fs.ReadDir(static, "static")
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		if !reached[file.Name()] {
			t.Errorf("nothing loads %s", file.Name())
		}
	}
}

// integration/clients/console-parts.test.js holds hash.js to the same example.
func TestPeersAreWhereTheConsoleDrawsThem(t *testing.T) {
	if got := fmt.Sprintf("%016x", uint64(dht.PointOf("12D3KooWDbxvDb2he6SqnFnHjuLLTNuQiekNPWW5AiqXYXajTkai"))); got != "952a410e84f1e5b4" {
		t.Errorf("got %s; hash.js must follow", got)
	}
}
