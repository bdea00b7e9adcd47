package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/tools/backup"
)

const keptBackup = "../../internal/tools/backup/testdata/format1.ctrm"

func TestRestoreGoesOnOnlyFromItsOwnBeginning(t *testing.T) {
	u := withOwnCluster(t)
	u.succeeds("append", "orders", "first")
	u.exits(exitFailure, "add --resume", "restore", keptBackup)
	u.exits(exitFailure, `{"code":"conflict"`, "restore", keptBackup, "--json")
	u.prints("orders\tlog\t1\n", "list")

	if out := u.succeeds("restore", keptBackup, "--resume"); !strings.HasPrefix(out, "Restored 6 documents (8 patches, 1 snapshot) and 1 deleted name") {
		t.Errorf("got %s", out)
	}
	u.prints("3\n", "append", "orders", "later")
	u.exits(exitFailure, "\"orders\" is at timestamp 3, not 2\nNothing was written.", "restore", keptBackup, "--resume")
}

func TestABackupIsJudgedWithoutACluster(t *testing.T) {
	u := offline(t)
	if out := u.succeeds("restore", keptBackup, "--verify-only"); !strings.Contains(out, "is a sound backup of cluster") {
		t.Errorf("got %s", out)
	}
	data, err := os.ReadFile(keptBackup)
	if err != nil {
		t.Fatal(err)
	}
	data[len(data)/2] ^= 1
	damaged := u.file(string(data))
	u.exits(exitFailure, damaged+": the file cannot be restored: it is damaged", "restore", damaged)
	u.exits(exitFailure, "fails its checksum", "restore", damaged, "--verify-only")
	u.exits(exitFailure, "Nothing was written.", "restore", keptBackup)
	u.exits(exitUsage, "cannot go through a pipe", "restore", "-")
}

func TestAnInterruptedRestoreSaysHowToGoOn(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	p := problemOf(restoreFailure(ctx, "file", fmt.Errorf("%w: %w", backup.ErrIncomplete, ctx.Err())))
	if p.Detail != "interrupted" || !strings.Contains(p.Hint, "--resume") {
		t.Errorf("got %+v", p)
	}
}
