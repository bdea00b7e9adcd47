package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

// withOwnCluster is for tests that need a cluster with no other test's names.
func withOwnCluster(t *testing.T) user {
	t.Helper()
	cluster, err := devcluster.Start(t.Context(), devcluster.Config{Peers: 1, HTTP: anyPort})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := cluster.Close(); err != nil {
			t.Error(err)
		}
	})
	return userOf(t, cluster.Peers()[0].URL())
}

func TestBackupMovesDocumentsIntoAnotherCluster(t *testing.T) {
	from, to := withOwnCluster(t), withOwnCluster(t)
	from.succeeds("append", "notes", `[[0,0,"Hello"]]`, "--type", "text")
	from.succeeds("append", "notes", `[[5,0,"!"]]`)
	from.succeeds("trim", "notes", "--through", "1")
	from.succeeds("append", "gone", "x")
	from.succeeds("delete", "gone")
	path := filepath.Join(t.TempDir(), "monday.ctrm")

	code, stdout, stderr := from.run("backup", path)
	if code != exitOK || !strings.HasPrefix(stdout, "Saved 1 document (1 patch, 0 snapshots) and 1 deleted name to "+path) ||
		!strings.Contains(stdout, "Idempotency keys") || !strings.Contains(stderr, "Saving 100%\n") {
		t.Fatalf("exit %d\n%s%s", code, stdout, stderr)
	}

	code, stdout, stderr = to.run("restore", path, "--json")
	var got backupResult
	if err := json.Unmarshal([]byte(stdout), &got); err != nil || code != exitOK || stderr != "" ||
		got.File != path || got.Documents != 1 || got.Deleted != 1 || got.Patches != 1 || got.Cluster == "" {
		t.Fatalf("exit %d, %v\n%s%s", code, err, stdout, stderr)
	}
	to.prints("Hello!", "get", "notes")
	to.prints("2\t[[5,0,\"!\"]]\n", "log", "notes")
	to.prints("2\n", "append", "gone", "again")
}

func TestBackupRefusesWhatIsNotAFile(t *testing.T) {
	u, dir := offline(t), t.TempDir()
	u.exits(exitUsage, "FILE is missing", "backup")
	u.exits(exitUsage, "the path is empty", "backup", "")
	u.exits(exitUsage, "cannot go through a pipe", "backup", "-")
	u.exits(exitFailure, "not a regular file", "backup", dir)
	u.exits(exitFailure, "create a file in", "backup", filepath.Join(dir, "missing", "file"))
}

func TestBackupOfAnUnreachableClusterLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	offline(t).exits(exitFailure, "unavailable", "backup", filepath.Join(dir, "file"))
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("it left %v, %v", left, err)
	}
}
