package peer

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/datadir"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// MaxReplicas bounds r. A peer knows all of its twenty nearest neighbours, and
// a group must fit among them with peers to spare.
const MaxReplicas = 15

var (
	selfKey  = store.Local.Text("self")
	peersKey = store.Local.Text("peers")
)

// self is what a peer remembers of itself. It is first stored when the peer
// creates or joins a cluster; until then the directory counts as empty.
type self struct {
	Cluster string `codec:"cluster"`
	// Life is made with the store, so a store that is lost is never mistaken
	// for the member that it was.
	Life      string `codec:"life"`
	Listen    string `codec:"listen"`
	Advertise string `codec:"advertise"`
	HTTP      string `codec:"http"`
}

// home is an open data directory.
type home struct {
	dir     *datadir.Dir
	store   *store.Store
	peerKey identity.Secret
	self    self
	// known is the addresses of other peers at the last run.
	known []string
}

func openHome(path string, storeFS vfs.FS, logger *zap.Logger) (*home, error) {
	dir, err := datadir.Open(path)
	if err != nil {
		return nil, err
	}
	h := &home{dir: dir, self: self{Life: rand.Text()[:12]}}
	if h.peerKey, err = dir.PeerKey(); err == nil {
		h.store, err = store.Open(cmp.Or(storeFS, vfs.Default), dir.Store(), logger)
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	if _, err = h.store.Load(selfKey, &h.self); err == nil {
		_, err = h.store.Load(peersKey, &h.known)
	}
	if err != nil {
		return nil, errors.Join(err, h.close())
	}
	return h, nil
}

func (h *home) close() error { return errors.Join(h.store.Close(), h.dir.Close()) }

func (h *home) joined() bool { return h.self.Cluster != "" }

// readClusterKey reads the secret from keyFile, or else from the directory.
func readClusterKey(dir, keyFile string) (identity.Secret, error) {
	key, err := datadir.ReadKey(cmp.Or(keyFile, datadir.ClusterKeyPath(dir)))
	if keyFile == "" && errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s has no cluster key; pass --key-file with the cluster.key of any peer of the cluster", dir)
	}
	return key, err
}

// Init creates a cluster in an empty directory, and returns its ID. storeFS is
// nil for the real file system.
func Init(path string, settings state.Settings, storeFS vfs.FS) (cluster string, err error) {
	settings.Replicas = cmp.Or(settings.Replicas, 3)
	if settings.Replicas < 1 || settings.Replicas > MaxReplicas {
		return "", fmt.Errorf("a group cannot have %d replicas; choose from 1 to %d", settings.Replicas, MaxReplicas)
	}
	if settings.AckThreshold < 0 || settings.AckThreshold > settings.Replicas {
		return "", fmt.Errorf("an ack threshold of %d cannot be met by %d replicas; choose from 1 to %[2]d", settings.AckThreshold, settings.Replicas)
	}
	taken := fmt.Errorf("%s already holds data of a cluster; run it with \"ctrm serve\", or give init an empty directory", path)
	if _, err := datadir.Inspect(path); err != nil {
		return "", err
	}
	if _, err := os.Stat(datadir.ClusterKeyPath(path)); err == nil {
		return "", taken
	}
	h, err := openHome(path, storeFS, zap.NewNop())
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, h.close()) }()
	if h.joined() {
		return "", taken
	}
	key := identity.NewSecret()
	id, err := dht.IDOf(identity.Identity{Peer: h.peerKey})
	if err == nil {
		err = h.dir.SaveClusterKey(key)
	}
	if err != nil {
		return "", err
	}
	h.self.Cluster = identity.ClusterID(key)
	return h.self.Cluster, h.store.Write(store.Synced, func(b *store.Batch) error {
		b.Save(selfKey, &h.self)
		group.Create(b, id, h.self.Life, settings)
		return nil
	})
}
