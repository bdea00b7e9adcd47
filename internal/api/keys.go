package api

import (
	"crypto/rand"
	"encoding/base32"
	"encoding/binary"
	"sync/atomic"
)

// The keys of one process share a random start and then count up. So a holder
// stores each next to the one before, which costs it far less than a random place.
var (
	keyStart  = rand.Text()[:18] // 90 bits
	keyCount  atomic.Uint64
	keyDigits = base32.HexEncoding.WithPadding(base32.NoPadding)
)

// NewKey returns a key that no other write has.
func NewKey() string {
	var count [8]byte
	binary.BigEndian.PutUint64(count[:], keyCount.Add(1))
	return string(keyDigits.AppendEncode(append(make([]byte, 0, 32), keyStart...), count[2:]))
}
