package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
)

const mainModule = "github.com/ctrm-project/ctrm"

// build returns the binary of each chosen system, by the system's name.
func build(ctx context.Context, o options, dir string, progress io.Writer) (map[string]string, error) {
	binaries := map[string]string{}
	for _, t := range schedule(o) {
		s := t.system
		if s.start == nil || binaries[s.name] != "" {
			continue
		}
		var err error
		switch {
		case s.tool != "":
			fmt.Fprintf(progress, "Building %s, which takes minutes the first time\n", s.name)
			binaries[s.name], err = goCommand(ctx, dir, "tool", "-n", s.tool)
		case o.ctrm != "":
			binaries[s.name], err = filepath.Abs(o.ctrm)
		default:
			fmt.Fprintln(progress, "Building", s.name)
			binaries[s.name], err = buildCTRM(ctx, dir)
		}
		if err != nil {
			return nil, fmt.Errorf("build %s: %w", s.name, err)
		}
	}
	return binaries, nil
}

func buildCTRM(ctx context.Context, dir string) (string, error) {
	source, err := goCommand(ctx, dir, "list", "-m", "-f", "{{.Dir}}", mainModule)
	if err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "ctrm")
	_, err = goCommand(ctx, dir, "build", "-C", source, "-o", binary, "./cmd/ctrm")
	return binary, err
}

// goCommand runs go with its scratch files in dir, and returns its output.
func goCommand(ctx context.Context, dir string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOTMPDIR="+dir)
	var complaints strings.Builder
	cmd.Stderr = &complaints
	if err := tether(cmd); err != nil {
		return "", err
	}
	runtime.LockOSThread() // for the tether
	defer runtime.UnlockOSThread()
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s, which must run in compare/peers: %w\n%s", strings.Join(args, " "), err, complaints.String())
	}
	return strings.TrimSpace(string(output)), nil
}
