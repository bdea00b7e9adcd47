package main

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// edit replaces a text that occurs exactly once in a file.
type edit struct{ file, old, new string }

// apply returns the edited contents of the files under root, by their full paths.
func apply(root string, edits []edit) (map[string]string, error) {
	files := map[string]string{}
	for _, e := range edits {
		path := filepath.Join(root, e.file)
		if files[path] == "" {
			data, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			files[path] = string(data)
		}
		if n := strings.Count(files[path], e.old); n != 1 {
			return nil, fmt.Errorf("%s has this text %d times, not once; bring the edit up to date:\n%s", path, n, e.old)
		}
		files[path] = strings.Replace(files[path], e.old, e.new, 1)
	}
	return files, nil
}

// roots returns the directories of this module and of Go's own source.
func roots(ctx context.Context) (module, runtime string, err error) {
	out, err := exec.CommandContext(ctx, "go", "env", "GOMOD", "GOROOT").Output()
	if err != nil {
		return "", "", fmt.Errorf("ask go where the source is: %w", err)
	}
	mod, goroot, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	return filepath.Dir(mod), filepath.Join(goroot, "src"), nil
}

// build compiles the simulation into dir, and returns the program's path.
func build(ctx context.Context, dir string, f fault, exact bool) (string, error) {
	module, goSource, err := roots(ctx)
	if err != nil {
		return "", err
	}
	files, err := apply(module, f.edits)
	if err != nil {
		return "", err
	}
	if exact {
		more, err := apply(goSource, exactRuntime)
		if err != nil {
			return "", err
		}
		maps.Copy(files, more)
	}
	overlay, err := writeOverlay(dir, files)
	if err != nil {
		return "", err
	}
	program := filepath.Join(dir, "simulation.test")
	cmd := exec.CommandContext(ctx, "go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", program, "./integration/simulation")
	cmd.Dir = module
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the simulation: %w\n%s", err, out)
	}
	return program, nil
}

// writeOverlay returns the path to give to go's -overlay.
func writeOverlay(dir string, files map[string]string) (string, error) {
	replace := map[string]string{}
	for path, content := range files {
		replace[path] = filepath.Join(dir, fmt.Sprint(len(replace), ".go"))
		if err := os.WriteFile(replace[path], []byte(content), 0o600); err != nil {
			return "", err
		}
	}
	data, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	overlay := filepath.Join(dir, "overlay.json")
	return overlay, os.WriteFile(overlay, data, 0o600)
}
