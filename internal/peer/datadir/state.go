package datadir

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// A peer must still know who it is when its store is damaged, so this is kept
// outside the store, and twice. Each copy is msgpack followed by its CRC-32.
var stateFiles = []string{"peer.state", "peer.state.copy"}

// State is what a peer remembers of itself. It is first stored when the peer
// creates or joins a cluster; until then the directory counts as empty.
type State struct {
	PeerKey    identity.Secret  `codec:"peer_key"`
	ClusterKey identity.Secret  `codec:"cluster_key"`
	Listen     string           `codec:"listen"`
	Advertise  string           `codec:"advertise"`
	HTTP       string           `codec:"http"`
	Access     Access           `codec:"access"`
	Limits     placement.Limits `codec:"limits"`
	// Known holds the addresses of other peers.
	Known []string `codec:"known"`
}

// Access is who may use the HTTP address, and how. It is remembered with the
// address, so that a restart cannot open what was closed.
type Access struct {
	Auth bool `codec:"auth"`
	// TLSCert and TLSKey are absolute paths.
	TLSCert      string   `codec:"tls_cert"`
	TLSKey       string   `codec:"tls_key"`
	Insecure     bool     `codec:"insecure"`
	AllowOrigins []string `codec:"allow_origins"`
}

// LoadState returns the first intact copy, or nil if none was ever saved.
func (d *Dir) LoadState() (*State, error) {
	var damage error
	for _, name := range stateFiles {
		path := filepath.Join(d.Path, name)
		b, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		var s State
		n := len(b) - crc32.Size
		if err == nil && (n <= 0 || crc32.ChecksumIEEE(b[:n]) != binary.BigEndian.Uint32(b[n:]) || wire.Unmarshal(b[:n], &s) != nil) {
			err = fmt.Errorf("%s is damaged", path)
		}
		if err == nil {
			return &s, nil
		}
		damage = errors.Join(damage, err)
	}
	if damage != nil {
		return nil, fmt.Errorf("%w\nthe peer's identity is lost; start it with an empty directory and --join", damage)
	}
	return nil, nil
}

// SaveState stores both copies, and so mends a damaged one.
func (d *Dir) SaveState(s *State) error {
	b := wire.Marshal(s)
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	for _, name := range stateFiles {
		if err := d.write(name, b); err != nil {
			return err
		}
	}
	return nil
}
