package trial

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strconv"
	"strings"
)

// A history keeps a large patch in a short form, "tag*size". Its full form is
// the short one, a line break, and noise that follows from it, which a store
// cannot compress and in which no two pieces are alike.
const (
	largePatch = 32 << 10
	hugePatch  = 1 << 20
)

// enlarge returns the short form of a large patch.
func enlarge(tag string, random *rand.Rand) string {
	least := largePatch
	if random.IntN(32) == 0 {
		least = hugePatch
	}
	return fmt.Sprint(tag, "*", least+1+random.IntN(largePatch))
}

// expand returns the full form of any patch.
func expand(short string) string {
	_, digits, _ := strings.Cut(short, "*")
	size, err := strconv.Atoi(digits)
	if err != nil || size <= largePatch || size > 2*hugePatch {
		return short
	}
	var seed [32]byte
	copy(seed[:], short)
	full := make([]byte, size-8, size)
	_, _ = rand.NewChaCha8(seed).Read(full[copy(full, short+"\n"):]) // it never fails
	return string(fmt.Appendf(full, "%08x", crc32.ChecksumIEEE(full)))
}

// condense undoes expand. A large patch that was altered gets a form that nobody
// sent. Its checksum tells, which costs far less than making the noise again.
func condense(full string) string {
	if len(full) <= largePatch {
		return full
	}
	short, _, _ := strings.Cut(full[:64], "\n")
	end := len(full) - 8
	sum := fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(full[:end])))
	if sum != full[end:] {
		return fmt.Sprintf("%s, altered to %d bytes with checksum %s", short, len(full), sum)
	}
	return strings.Clone(short)
}
