//go:build unix

package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// previousRelease is the commit from which a cluster must upgrade without a stop.
const previousRelease = "df0660898a7c86dba613e8918b1ba635b5abf386"

// buildRelease builds ctrm at a commit of this repository, and returns its path.
func buildRelease(t *testing.T, commit string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("it builds an earlier release, and -short is set")
	}
	if _, err := exec.LookPath("git"); err != nil {
		t.Skipf("an earlier release is built from the history, which needs git: %v", err)
	}
	if err := run(exec.Command("git", "cat-file", "-e", commit+"^{commit}")); err != nil {
		t.Skipf("this copy of the source lacks the release in its history: %v", err)
	}
	source, err := releaseSource(commit, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	program := filepath.Join(t.TempDir(), "ctrm")
	build := exec.Command("go", "build", "-buildvcs=false", "-o", program, "./cmd/ctrm")
	build.Dir, build.Env = source, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if err := run(build); err != nil {
		t.Fatal(err)
	}
	return program
}

// releaseSource returns a directory with the source of a commit. Go's build
// cache knows a package by its directory, so the source is kept in the user's
// cache if there is one. With -trimpath any directory would do, but every
// dependency would be compiled a second time.
func releaseSource(commit, scratch string) (string, error) {
	home := scratch
	if cache, err := os.UserCacheDir(); err == nil && os.MkdirAll(filepath.Join(cache, "ctrm-releases"), 0o700) == nil {
		home = filepath.Join(cache, "ctrm-releases")
	}
	source := filepath.Join(home, commit)
	present := func() bool { _, err := os.Stat(source); return err == nil }
	if present() {
		return source, nil
	}

	// The rename keeps other runs from seeing half of it.
	unpacked, err := os.MkdirTemp(home, "unpacking")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(unpacked)
	archive := filepath.Join(scratch, "source.tar")
	if err := run(exec.Command("git", "-C", "..", "archive", "-o", archive, commit)); err != nil {
		return "", err
	}
	if err := run(exec.Command("tar", "-xf", archive, "-C", unpacked)); err != nil {
		return "", err
	}
	if err := os.Rename(unpacked, source); err != nil && !present() {
		return "", err
	}
	return source, nil
}
