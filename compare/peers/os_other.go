//go:build !linux

package main

import (
	"errors"
	"io/fs"
	"os/exec"
)

func tether(*exec.Cmd) error {
	return errors.New("this benchmark needs Linux, to tie the servers' lives to its own and to read /proc; elsewhere use \"ctrm bench\"")
}

func allocated(info fs.FileInfo) int64 { return info.Size() }
