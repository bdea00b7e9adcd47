package main

import (
	"io/fs"
	"os/exec"
	"syscall"
)

// tether makes the kernel kill a child when this program ends, however it does.
// The process group of its own keeps a terminal's Ctrl-C from the child.
func tether(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	return nil
}

func allocated(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }
