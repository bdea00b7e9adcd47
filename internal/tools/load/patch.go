package load

import (
	"encoding/binary"
	"math/rand/v2"
)

// A patch starts with its number times scramble, so that even those bytes do
// not compress. The product of the two constants is 1 modulo 2^64.
const (
	scramble   = 0x9e3779b97f4a7c15
	unscramble = 0xf1de83e19937733d
)

// Fill makes patch the incompressible one with number n. The same number always
// gives the same bytes, so a reader can check a patch without a copy of it.
func Fill(patch []byte, n uint64) {
	var word [8]byte
	value := n * scramble
	random := rand.NewPCG(value, n)
	for len(patch) > 0 {
		binary.LittleEndian.PutUint64(word[:], value)
		patch, value = patch[copy(patch, word[:]):], random.Uint64()
	}
}

// Number returns the number that [Fill] was given, or false if the patch is too
// short to hold it.
func Number(patch []byte) (n uint64, ok bool) {
	if len(patch) < 8 {
		return 0, false
	}
	return binary.LittleEndian.Uint64(patch) * unscramble, true
}
