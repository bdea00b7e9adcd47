package disk

import (
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// logWith returns a disk with a log that holds one synced word and one that is not.
func logWith(t *testing.T) (*Disk, vfs.File) {
	t.Helper()
	d := New()
	f, err := d.Create("1.log", vfs.WriteCategoryUnspecified)
	must(t, err)
	root, err := d.OpenDir("")
	must(t, err)
	_, err = io.WriteString(f, "synced")
	must(t, errors.Join(err, f.Sync(), root.Sync()))
	_, err = io.WriteString(f, " written")
	must(t, err)
	return d, f
}

func expect(t *testing.T, d *Disk, want string) {
	t.Helper()
	if got := read(t, d); got != want {
		t.Errorf("the log holds %q, not %q", got, want)
	}
}

func read(t *testing.T, d *Disk) string {
	t.Helper()
	f, err := d.Open("1.log")
	must(t, err)
	data, err := io.ReadAll(f)
	must(t, err)
	return string(data)
}

func TestACrashKeepsWritesThatALaterPowerLossTakes(t *testing.T) {
	d, f := logWith(t)
	next := d.AfterCrash()
	_, err := f.WriteAt([]byte("by the dead process"), 0)
	must(t, errors.Join(err, f.Sync()))
	expect(t, next, "synced written")
	expect(t, next.AfterPowerLoss(nil), "synced")
}

func TestPowerLossTakesAFileWhoseDirectoryWasNotSynced(t *testing.T) {
	d := New()
	f, err := d.Create("new", vfs.WriteCategoryUnspecified)
	must(t, errors.Join(err, f.Sync()))
	if _, err := d.AfterPowerLoss(nil).Stat("new"); err == nil {
		t.Error("the file is still there")
	}
}

func TestATornLogKeepsAllThatWasSynced(t *testing.T) {
	d, _ := logWith(t)
	luck, seen := rand.New(rand.NewPCG(1, 1)), map[string]bool{}
	for range 200 {
		got := read(t, d.AfterPowerLoss(luck))
		if seen[got] = true; !strings.HasPrefix(got, "synced") || !strings.HasPrefix("synced written", got) {
			t.Fatalf("the log holds %q", got)
		}
	}
	if len(seen) != len(" written")+1 {
		t.Errorf("it was torn only as %v", seen)
	}
}

func TestASyncCoversOnlyWhatCameBeforeItAndOnlyOnceItHasSucceeded(t *testing.T) {
	d, f := logWith(t)
	d.OnSync(func(bool) error { return syscall.EIO })
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Errorf("the sync gave %v", err)
	}
	d.OnSync(func(bool) error {
		expect(t, d.AfterPowerLoss(nil), "synced")
		_, err := io.WriteString(f, " meanwhile")
		return err
	})
	must(t, f.Sync())
	expect(t, d.AfterPowerLoss(nil), "synced written")
}
