package dht

import (
	"crypto/ed25519"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ctrm-project/ctrm/internal/identity"
)

// IDOf returns the name that a peer with this identity has in any overlay.
func IDOf(id identity.Identity) (string, error) {
	_, self, err := keyOf(id)
	return self.String(), err
}

func keyOf(id identity.Identity) (crypto.PrivKey, peer.ID, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(id.Peer[:]))
	if err != nil {
		return nil, "", err
	}
	self, err := peer.IDFromPrivateKey(key)
	return key, self, err
}
