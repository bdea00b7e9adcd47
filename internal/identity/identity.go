// Package identity holds a peer's secrets and their text forms: the key that
// names the peer, and the key that admits it to a cluster.
package identity

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"
)

// Secret is 32 random bytes. Printing one shows nothing of it.
type Secret [32]byte

// NewSecret returns a fresh secret.
func NewSecret() Secret {
	var s Secret
	_, _ = rand.Read(s[:]) // never fails
	return s
}

func (Secret) String() string { return "[secret]" }

// Encode returns the content of a key file: 64 hex digits and a newline.
func (s Secret) Encode() []byte { return []byte(hex.EncodeToString(s[:]) + "\n") }

// ParseSecret reads the text of a key file.
func ParseSecret(text string) (Secret, error) {
	b, err := hex.DecodeString(strings.TrimSpace(text))
	if err != nil || len(b) != len(Secret{}) {
		return Secret{}, errors.New("a key file holds 64 hexadecimal digits and nothing else")
	}
	return Secret(b), nil
}

// Identity is what a peer needs to take part in an overlay.
type Identity struct {
	// Peer is the seed of the peer's Ed25519 key.
	Peer Secret
	// Cluster is the secret that all peers of the cluster share.
	Cluster Secret
}

// ClusterID returns the public name of the cluster that has the given secret.
func ClusterID(cluster Secret) string {
	sum := sha256.Sum256(append([]byte("ctrm cluster id\x00"), cluster[:]...))
	return hex.EncodeToString(sum[:8])
}

// ErrOtherCluster says that a peer does not share this one's cluster secret.
var ErrOtherCluster = errors.New("the handshake failed: probably another cluster's key; use the cluster.key of the cluster to join")
