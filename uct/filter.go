package uct

import (
	"encoding/binary"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
)

// keyFilter knows of most update keys that they are new, which spares each
// update a look-up in the store. It never errs the other way, so it changes no
// result, and holders need not agree on it.
type keyFilter struct {
	// complete says that the keys stored before the machine started are in.
	complete atomic.Bool

	mu       sync.Mutex
	byParity [2]bloom
}

var filterSeed = maphash.MakeSeed()

func fingerprint(document []byte, key string) uint64 {
	return maphash.String(filterSeed, key) ^ binary.LittleEndian.Uint64(document[8:])
}

func (f *keyFilter) add(generation uint64, document keyspace.Hash, key string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.byParity[generation%2].add(fingerprint(document[:], key))
}

func (f *keyFilter) mayHold(generation uint64, document keyspace.Hash, key string) bool {
	if !f.complete.Load() {
		return true
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.byParity[generation%2].mayHold(fingerprint(document[:], key))
}

func (f *keyFilter) reset(generation uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.byParity[generation%2] = bloom{}
}

// Warm makes later updates faster, by reading the keys that the group had when
// the machine started. It may run beside Apply. scan must visit a span of the
// store as it is at some time after that start.
func (m *Machine) Warm(prefix keyspace.Prefix, scan func(store.Span, func(key, value []byte)) error) error {
	const keyAt = 1 + len(keyspace.Hash{})
	for parity := range uint64(2) {
		err := scan(keySpace(parity).Of(prefix), func(key, _ []byte) {
			m.filter.add(parity, keyspace.Hash(key[1:keyAt]), string(key[keyAt:]))
		})
		if err != nil {
			return err
		}
	}
	m.filter.complete.Store(true)
	return nil
}

// bloom is a Bloom filter that grows by stages. A fingerprint sets five bits of
// one word, so a stage costs one cache miss and, when full, errs on under one in a
// hundred. The last stage fills on without growing, and just errs more often.
type bloom struct {
	stages [][]uint64
	// room is the number of fingerprints that the newest stage still takes.
	room int
}

const (
	firstStageWords = 1 << 12
	stageGrowth     = 3 // bits
	maxStages       = 4 // 18 MB, for seven million keys
	keysPerWord     = 3
)

func bitsOf(sum uint64) (mask uint64) {
	for range 5 {
		mask, sum = mask|1<<(sum&63), sum>>6
	}
	return mask
}

func wordOf(stage []uint64, sum uint64) *uint64 { return &stage[sum>>32&uint64(len(stage)-1)] }

func (b *bloom) add(sum uint64) {
	if b.room == 0 && len(b.stages) < maxStages {
		words := firstStageWords << (stageGrowth * len(b.stages))
		b.stages, b.room = append(b.stages, make([]uint64, words)), keysPerWord*words
	}
	b.room = max(b.room-1, 0)
	*wordOf(b.stages[len(b.stages)-1], sum) |= bitsOf(sum)
}

func (b *bloom) mayHold(sum uint64) bool {
	mask := bitsOf(sum)
	for _, stage := range b.stages {
		if *wordOf(stage, sum)&mask == mask {
			return true
		}
	}
	return false
}
