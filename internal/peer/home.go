package peer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
)

// home is an open data directory, and the peer's state in it.
type home struct {
	*datadir.Dir
	identity identity.Identity

	mu    sync.Mutex
	state datadir.State
	// joined says that the state has been saved.
	joined bool
}

func (h *home) cluster() string { return identity.ClusterID(h.identity.Cluster) }

// update changes the state, and saves it if the peer is in a cluster.
func (h *home) update(change func(*datadir.State)) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if change(&h.state); !h.joined {
		return nil
	}
	return h.SaveState(&h.state)
}

// settle records that the peer is in its cluster.
func (h *home) settle() error {
	if err := h.SaveClusterKey(h.identity.Cluster); err != nil {
		return err
	}
	return h.update(func(s *datadir.State) {
		s.PeerKey, s.ClusterKey, h.joined = h.identity.Peer, h.identity.Cluster, true
	})
}

// openHome opens a peer's directory. What can be refused without touching the
// directory is refused first.
func openHome(cfg Config) (*home, error) {
	noCluster := fmt.Errorf("%w: create one with \"ctrm init --data %s\", or join one with --join URL --key-file FILE", ErrNoCluster, cfg.Dir)
	exists, err := datadir.Inspect(cfg.Dir)
	if err != nil {
		return nil, err
	}
	if !exists && len(cfg.Join) == 0 {
		return nil, noCluster
	}
	key, keyErr := datadir.ReadKey(cmp.Or(cfg.KeyFile, datadir.ClusterKeyPath(cfg.Dir)))
	if cfg.KeyFile == "" && errors.Is(keyErr, fs.ErrNotExist) {
		keyErr = fmt.Errorf("%s has no cluster key; pass --key-file with the cluster.key of any peer of the cluster", cfg.Dir)
	}
	if !exists && keyErr != nil {
		return nil, keyErr
	}
	dir, err := datadir.Open(cfg.Dir)
	if err != nil {
		return nil, err
	}
	h := &home{Dir: dir, identity: identity.Identity{Peer: identity.NewSecret(), Cluster: key}}
	saved, err := dir.LoadState()
	switch {
	case err != nil:
	case saved == nil && dir.HasStore():
		err = fmt.Errorf("%s has a store but no peer.state, so its creation was cut short or files were lost; use an empty directory", cfg.Dir)
	case saved == nil && len(cfg.Join) == 0:
		err = noCluster
	case saved == nil, cfg.KeyFile != "" && keyErr != nil:
		err = keyErr
	case cfg.KeyFile != "" && key != saved.ClusterKey:
		err = fmt.Errorf("%s belongs to cluster %s, but the key is that of cluster %s; use the right key, or an empty directory",
			cfg.Dir, identity.ClusterID(saved.ClusterKey), identity.ClusterID(key))
	default:
		h.state, h.joined, h.identity = *saved, true, identity.Identity{Peer: saved.PeerKey, Cluster: saved.ClusterKey}
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return h, nil
}

// Init creates a cluster in an empty directory, and returns its ID. storeFS is
// nil for the real file system.
func Init(path string, settings state.Settings, storeFS vfs.FS) (cluster string, err error) {
	if settings, err = CompleteSettings(settings); err != nil {
		return "", err
	}
	taken := fmt.Errorf("%s already holds data of a cluster; run it with \"ctrm serve\", or give init an empty directory", path)
	if _, err := datadir.Inspect(path); err != nil {
		return "", err
	}
	if _, err := os.Stat(datadir.ClusterKeyPath(path)); err == nil {
		return "", taken
	}
	dir, err := datadir.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if saved, err := dir.LoadState(); saved != nil || err != nil || dir.HasStore() {
		return "", taken
	}
	h := &home{Dir: dir, identity: identity.Identity{Peer: identity.NewSecret(), Cluster: identity.NewSecret()}}
	id, err := dht.IDOf(h.identity)
	if err != nil {
		return "", err
	}
	if err := core.Found(storeFS, dir.Store(), id, settings); err != nil {
		return "", err
	}
	return h.cluster(), h.settle()
}
