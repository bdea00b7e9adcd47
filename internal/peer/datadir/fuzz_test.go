package datadir

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/textfile"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func plant(t *testing.T, dir, name string, content []byte) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
		t.Fatal(err)
	}
}

// FuzzFormatFile holds that only the number 1 opens a directory, and that no
// content makes one pass for empty, which would let a peer write over it.
func FuzzFormatFile(f *testing.F) {
	for _, seed := range []string{"1\n", " 01\r\n", "2\n", "0", "-1", "", "1.0", "1\n2\n", "18446744073709551617"} {
		f.Add([]byte(seed))
	}
	one := regexp.MustCompile(`^\+?0*1$`)
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content []byte) {
		plant(t, dir, formatFile, content)
		exists, err := Inspect(dir)
		if !exists || (err == nil) != one.Match(bytes.TrimSpace(content)) {
			t.Fatalf("got %v, %v", exists, err)
		}
	})
}

// FuzzKeyFile holds that a key is accepted only from a file that holds it and
// nothing else.
func FuzzKeyFile(f *testing.F) {
	key := string(identity.Secret{1, 0xAB}.Encode())
	for _, seed := range []string{key, "\uFEFF" + key, key + key, key[1:], strings.Join(strings.Split(key, ""), "\x00") + "\x00"} {
		f.Add([]byte(seed))
	}
	f.Add([]byte(key + "\x00" + key))
	f.Add([]byte(key + strings.Repeat("\n", 5000) + key))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, content []byte) {
		plant(t, dir, clusterKeyFile, content)
		got, err := ReadKey(ClusterKeyPath(dir))
		if err != nil {
			return
		}
		text, err := textfile.Decode(content)
		if err != nil || !bytes.EqualFold(bytes.TrimSpace(text), bytes.TrimSpace(got.Encode())) {
			t.Fatalf("read %q from %.200q, %v", got.Encode(), text, err)
		}
	})
}

func sealState(body []byte) []byte {
	return binary.BigEndian.AppendUint32(bytes.Clone(body), crc32.ChecksumIEEE(body))
}

// FuzzStateFile holds that a damaged copy is never believed and never taken for
// a missing one, that the other copy then serves, and that what is loaded can
// be stored again. With sealed, the content gets a good checksum.
func FuzzStateFile(f *testing.F) {
	saved := &State{PeerKey: identity.Secret{1}, ClusterKey: identity.Secret{2}, Listen: "127.0.0.1:7500", Known: []string{"a", "b"}}
	body := wire.Marshal(saved)
	f.Add(body, true)
	f.Add(body[:len(body)-1], true)
	f.Add(sealState(body), false)
	f.Add(make([]byte, crc32.Size), false)
	f.Add([]byte{}, false)
	alone, paired := &Dir{Path: f.TempDir()}, &Dir{Path: f.TempDir()}
	if err := paired.SaveState(saved); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, content []byte, sealed bool) {
		if sealed {
			content = sealState(content)
		}
		plant(t, alone.Path, stateFiles[0], content)
		got, err := alone.LoadState()
		if err != nil {
			plant(t, paired.Path, stateFiles[0], content)
			if got, err := paired.LoadState(); err != nil || !reflect.DeepEqual(got, saved) {
				t.Fatalf("the intact copy gives %+v, %v", got, err)
			}
			return
		}
		if n := len(content) - crc32.Size; got == nil || n < 0 || !bytes.Equal(content, sealState(content[:n])) {
			t.Fatalf("a damaged file gives %+v", got)
		}
		plant(t, alone.Path, stateFiles[0], sealState(wire.Marshal(got)))
		if again, err := alone.LoadState(); err != nil || !reflect.DeepEqual(again, got) {
			t.Fatalf("%+v comes back as %+v, %v", got, again, err)
		}
	})
}
