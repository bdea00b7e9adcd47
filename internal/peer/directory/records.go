package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	// nearPeers is how many of the peers nearest a point are asked about it.
	nearPeers = 8
	maxMisses = 3
	// maxBlindDepth is deeper than any group of a hundred thousand peers.
	maxBlindDepth = 16
)

func recordKey(p keyspace.Prefix) string { return "group-" + p.String() }

// Rank validates a DHT record, and orders it among those under the same key.
func Rank(key string, value []byte) (uint64, error) {
	var desc state.Descriptor
	if err := wire.Unmarshal(value, &desc); err != nil {
		return 0, err
	}
	if !desc.Prefix.Valid() || key != recordKey(desc.Prefix) {
		return 0, fmt.Errorf("the record under %q describes another group", key)
	}
	if len(desc.Members) == 0 {
		return 0, errors.New("the record names no member")
	}
	// Each only grows, but for the epoch at a recovery, which the era outweighs.
	return desc.Era + desc.Term + desc.Epoch, nil
}

// Publish stores a descriptor in the DHT, where it lasts for a limited time.
func (d *Directory) Publish(ctx context.Context, desc state.Descriptor) error {
	return d.overlay.Put(ctx, recordKey(desc.Prefix), wire.Marshal(&desc))
}

// Introduce gives a descriptor to the peers that a lookup for its group would ask,
// unless the nearest of all is a member. near is sorted by distance from the anchor.
func (d *Directory) Introduce(desc state.Descriptor, near []string) {
	members := holders(&desc)
	if len(near) == 0 || slices.Contains(members, near[0]) {
		return
	}
	for _, peer := range near[:min(len(near), nearPeers)] {
		if !slices.Contains(members, peer) {
			d.introductions.Notify(peer, wire.Marshal(&desc))
		}
	}
}

func (d *Directory) meet(_ context.Context, _ string, body []byte) ([]byte, error) {
	var desc state.Descriptor
	err := wire.Unmarshal(body, &desc)
	if err == nil {
		d.Learn(desc)
	}
	return nil, err
}

// lookUp asks the peers near the point, among whom its holders should be. If
// they have nothing new, it reads the records that groups publish, from the
// prefix at hand down towards the point.
func (d *Directory) lookUp(p keyspace.Point) {
	before := d.Find(p)
	ctx, cancel := context.WithTimeout(d.ctx, lookupTimeout)
	near, _ := d.overlay.Closest(ctx, p) // a failure leaves the records to try
	cancel()
	d.ask(p, near[:min(len(near), nearPeers)], askTimeout)
	if d.Find(p) != before {
		return
	}
	length := 0
	if before != nil {
		length = int(before.Prefix.Len)
	}
	// The record of a group that has split is not renewed, so the first that
	// exists may be deep, and a later one may be missing.
	for misses := 0; misses < maxMisses && length <= 64; length++ {
		if !d.fetch(keyspace.PrefixOf(p, uint8(length))) && (d.Find(p) != nil || length >= maxBlindDepth) {
			misses++
		}
	}
}

func (d *Directory) fetch(prefix keyspace.Prefix) bool {
	ctx, cancel := context.WithTimeout(d.ctx, lookupTimeout/2)
	defer cancel()
	var desc state.Descriptor
	value, err := d.overlay.Get(ctx, recordKey(prefix))
	if err != nil || wire.Unmarshal(value, &desc) != nil {
		return false
	}
	d.Learn(desc)
	return true
}
