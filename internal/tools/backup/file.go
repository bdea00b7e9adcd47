package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// replaceFile has fill write a temporary file that only its owner can read, and
// then puts that at path, atomically and durably.
func replaceFile(path string, fill func(*os.File) error) error {
	path, err := destination(path)
	if err != nil {
		return err
	}
	dir := filepath.Dir(path)
	// The name is one that no pattern for finished backups is likely to match.
	file, err := os.CreateTemp(dir, ".ctrm-*.partial")
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err // the temporary name would only puzzle
	}
	if err != nil {
		return fmt.Errorf("create a file in %s: %w", dir, err)
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	if err := syncDir(dir); err != nil {
		return fmt.Errorf("%s is complete, but may not survive a power failure: %w", path, err)
	}
	return nil
}

// destination returns what a rename must replace: the file behind a link, and
// never a device.
func destination(path string) (string, error) {
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return path, nil
	case err != nil:
		return "", err
	case !info.Mode().IsRegular():
		return "", fmt.Errorf("%s is not a regular file; give the path of the file to write", path)
	default:
		return filepath.EvalSymlinks(path)
	}
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a directory
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
