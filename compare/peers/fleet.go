package main

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
)

// fleet owns the processes of one cluster.
type fleet struct {
	binary, dir string
	// crashed is told of a process that ends without being killed.
	crashed   func(error)
	members   []*member
	addresses []string
}

// member is a command line, and the latest process that ran it.
type member struct {
	args   []string
	cmd    *exec.Cmd
	killed atomic.Bool
	exited chan struct{}
}

// dataDir returns the directory for all that a member stores.
func (f *fleet) dataDir(i int) string { return filepath.Join(f.dir, fmt.Sprint("member", i+1)) }

func (f *fleet) pid(i int) int { return f.members[i].cmd.Process.Pid }

// reserve returns a free loopback address for each member. The ports are below
// those of outgoing connections, so they stay free while a member is down.
func (f *fleet) reserve() ([]string, error) {
	var found []string
	var err error
	for range 100 {
		address := fmt.Sprint("127.0.0.1:", 10_000+rand.IntN(22_000))
		if slices.Contains(f.addresses, address) {
			continue
		}
		var listener net.Listener
		if listener, err = net.Listen("tcp", address); err != nil {
			continue
		}
		listener.Close()
		f.addresses = append(f.addresses, address)
		if found = append(found, address); len(found) == clusterSize {
			return found, nil
		}
	}
	return nil, fmt.Errorf("find free ports: %w", err)
}

// command leaves out the variables that would change a server's defaults.
func (f *fleet) command(args ...string) *exec.Cmd {
	cmd := exec.Command(f.binary, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(setting string) bool {
		return strings.HasPrefix(setting, "CTRM_") || strings.HasPrefix(setting, "ETCD_")
	})
	return cmd
}

// add starts the next member.
func (f *fleet) add(args ...string) error {
	f.members = append(f.members, &member{args: args})
	return f.start(len(f.members) - 1)
}

// start runs a member that has no process.
func (f *fleet) start(i int) error {
	logPath := f.dataDir(i) + ".log"
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	m := &member{args: f.members[i].args, exited: make(chan struct{})}
	m.cmd = f.command(m.args...)
	m.cmd.Stdout, m.cmd.Stderr = log, log
	if err := tether(m.cmd); err != nil {
		return err
	}
	started := make(chan error)
	go func() {
		defer close(m.exited)
		// The tether is to the thread that starts a process, so that must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := m.cmd.Start()
		if started <- err; err != nil {
			return
		}
		if _ = m.cmd.Wait(); !m.killed.Load() {
			f.crashed(fmt.Errorf("member %d ended by itself (%v); its log ends:\n%s", i+1, m.cmd.ProcessState, tail(logPath)))
		}
	}()
	if err := <-started; err != nil {
		return fmt.Errorf("start member %d: %w", i+1, err)
	}
	f.members[i] = m
	return nil
}

// kill sends a member SIGKILL, and returns a channel that closes once it is gone.
func (f *fleet) kill(i int) <-chan struct{} {
	m := f.members[i]
	m.killed.Store(true)
	_ = m.cmd.Process.Kill() // it may have ended already
	return m.exited
}

// close ends every process and removes the data.
func (f *fleet) close() error {
	var gone []<-chan struct{}
	for i, m := range f.members {
		if m.cmd != nil {
			gone = append(gone, f.kill(i))
		}
	}
	for _, exited := range gone {
		<-exited
	}
	return os.RemoveAll(f.dir)
}

// checkLoopback fails if a member listens anywhere but on loopback.
func (f *fleet) checkLoopback() error {
	for i := range f.members {
		addresses, err := listeners(f.pid(i))
		if err != nil {
			return err
		}
		if len(addresses) == 0 {
			return fmt.Errorf("/proc shows no listening socket of member %d, so its addresses cannot be checked", i+1)
		}
		for _, address := range addresses {
			if !address.IsLoopback() {
				return fmt.Errorf("member %d listens on %v, which is not loopback", i+1, address)
			}
		}
	}
	return nil
}

// diskBytes returns the mean space that is allocated to a member's files.
func (f *fleet) diskBytes() (float64, error) {
	var total int64
	for i := range f.members {
		err := filepath.WalkDir(f.dataDir(i), func(_ string, entry fs.DirEntry, err error) error {
			var info fs.FileInfo
			if err == nil {
				info, err = entry.Info()
			}
			if err == nil {
				total += allocated(info)
			} else if !errors.Is(err, fs.ErrNotExist) { // a live server deletes files
				return err
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return float64(total) / float64(len(f.members)), nil
}

// cpuSeconds returns the processor time that the members have used.
func (f *fleet) cpuSeconds() (total float64, err error) {
	for i := range f.members {
		used, err := cpuSeconds(f.pid(i))
		if err != nil {
			return 0, err
		}
		total += used
	}
	return total, nil
}

func tail(path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	return string(bytes.TrimSpace(text[max(0, len(text)-2000):]))
}
