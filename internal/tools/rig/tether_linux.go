package rig

import "syscall"

// tether ends a paused peer, which cannot see its input end, with its parent.
// The process group of its own keeps a terminal's Ctrl-C from the peer.
func tether() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
