package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
)

// numberAfter returns the n-th word after the last marker in a file.
func numberAfter(path, marker string, n int) (float64, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	if at := strings.LastIndex(string(text), marker); at >= 0 {
		if words := strings.Fields(string(text[at+len(marker):])); n < len(words) {
			return strconv.ParseFloat(words[n], 64)
		}
	}
	return 0, fmt.Errorf("%s has no word %d after %q", path, n, marker)
}

// cpuSeconds adds user and system time, which are in hundredths of a second.
func cpuSeconds(pid int) (float64, error) {
	path := fmt.Sprintf("/proc/%d/stat", pid)
	user, err1 := numberAfter(path, ")", 11)
	kernel, err2 := numberAfter(path, ")", 12)
	return (user + kernel) / 100, errors.Join(err1, err2)
}

func peakMegabytes(pid int) (float64, error) {
	kibibytes, err := numberAfter(fmt.Sprintf("/proc/%d/status", pid), "VmHWM:", 0)
	return kibibytes * 1024 / 1e6, err
}

// listeners returns the addresses of a process's listening TCP sockets and of
// its UDP sockets.
func listeners(pid int) ([]net.IP, error) {
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	if err != nil {
		return nil, err
	}
	owned := map[string]bool{}
	for _, path := range descriptors {
		target, _ := os.Readlink(path) // it may have been closed since
		owned[target] = true
	}
	var all []net.IP
	for _, protocol := range []string{"tcp", "tcp6", "udp", "udp6"} {
		table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", pid, protocol))
		if errors.Is(err, fs.ErrNotExist) { // a kernel without IPv6
			continue
		}
		if err != nil {
			return nil, err
		}
		found, err := parseSockets(string(table), strings.HasPrefix(protocol, "tcp"), owned)
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	return all, nil
}

// parseSockets reads a table such as /proc/net/tcp, whose addresses are words
// of 32 bits in the machine's byte order.
func parseSockets(table string, tcp bool, owned map[string]bool) (found []net.IP, err error) {
	const local, state, inode, listening = 1, 3, 9, "0A"
	for line := range strings.Lines(table) {
		columns := strings.Fields(line)
		if len(columns) <= inode || !owned["socket:["+columns[inode]+"]"] || tcp && columns[state] != listening {
			continue
		}
		var ip net.IP
		for digits, _, _ := strings.Cut(columns[local], ":"); len(digits) >= 8; digits = digits[8:] {
			word, err := strconv.ParseUint(digits[:8], 16, 32)
			if err != nil {
				return nil, fmt.Errorf("read the address of a socket: %w", err)
			}
			ip = binary.NativeEndian.AppendUint32(ip, uint32(word))
		}
		found = append(found, ip)
	}
	return found, nil
}

// machine describes the hardware, as far as /proc tells.
func machine() string {
	processor := runtime.GOARCH
	text, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(text)) {
		if key, model, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			processor = strings.TrimSpace(model)
		}
	}
	kibibytes, _ := numberAfter("/proc/meminfo", "MemTotal:", 0)
	return fmt.Sprintf("%d cores of %s, %.0f GiB of memory, %s, %s", runtime.NumCPU(), processor, kibibytes/(1<<20), runtime.GOOS, runtime.Version())
}

// loadAverage returns that of the last minute, or 0 if it is unknown.
func loadAverage() (average float64) {
	text, _ := os.ReadFile("/proc/loadavg")
	_, _ = fmt.Sscan(string(text), &average)
	return average
}
