//go:build !unix

package rig

import (
	"errors"
	"syscall"
)

// CanPause says that this system can stop a process and let it go on.
const CanPause = false

// Pause is not supported here.
func (*Peer) Pause() error { return errors.ErrUnsupported }

// Resume is not supported here.
func (*Peer) Resume() error { return errors.ErrUnsupported }

// A process that cannot be paused always sees its input end.
func tether() *syscall.SysProcAttr { return nil }
