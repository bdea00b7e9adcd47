package dht

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// keyBits is how many leading bits the hash of a lookup's key shares with the
// point. The lookup then finds every peer that shares those bits too, unless
// there are more than bucketSize of them: some 80,000 in the overlay.
const keyBits = 12

// PointOf returns a peer's place in the hash space. A name that is not a peer's
// ID, as in a simulated network, is placed by its own hash.
func PointOf(name string) keyspace.Point {
	if id, err := peer.Decode(name); err == nil {
		return pointOf(id)
	}
	return keyspace.HashOf(name).Point()
}

func pointOf(id peer.ID) keyspace.Point { return keyspace.HashOf(string(id)).Point() }

// keyNear finds, by trial, a key that hashes to near p: kad-dht looks up only
// the hash of a key.
func keyNear(p keyspace.Point) string {
	var key [8]byte
	for n := uint64(0); ; n++ {
		binary.BigEndian.PutUint64(key[:], n)
		if at := keyspace.Hash(sha256.Sum256(key[:])).Point(); bits.LeadingZeros64(uint64(at^p)) >= keyBits {
			return string(key[:])
		}
	}
}

// Lookups returns the number of calls of Closest and Get so far.
func (o *Overlay) Lookups() uint64 { return o.lookups.Load() }

// Closest looks up the peers nearest to p and returns up to 20, nearest first.
// It leaves out this peer, and any that did not answer this very lookup. When
// ctx ends it returns those that it has, and no error.
func (o *Overlay) Closest(ctx context.Context, p keyspace.Point) ([]string, error) {
	o.lookups.Add(1)
	found := o.lookup(ctx, keyNear(p))
	if o.ctx.Err() != nil {
		return nil, errClosed
	}
	slices.SortFunc(found, func(a, b peer.ID) int { return cmp.Compare(pointOf(a)^p, pointOf(b)^p) })
	return names(found[:min(len(found), bucketSize)]), nil
}

// lookup walks towards the hash of key and returns the peers that answered.
func (o *Overlay) lookup(ctx context.Context, key string) []peer.ID {
	ctx, cancel := o.untilClosed(ctx)
	defer cancel()
	o.routeConnected()
	ctx, w := withWalk(ctx, queryTimeout)
	// Its result includes peers that it has only heard of, or found dead. Its
	// errors say that ctx ended or that there is no one to ask.
	_, _ = o.kad.GetClosestPeers(ctx, key)
	return w.answerers()
}

// Put stores a record here and on the peers nearest to the hash of its key. It
// replaces a record of the same or a lower rank. It fails if this peer holds a
// higher one, or if other peers are connected and none of them stored it.
//
// Records live in memory for 48 hours, so their publisher must repeat them.
func (o *Overlay) Put(ctx context.Context, key string, value []byte) error {
	if o.ctx.Err() != nil {
		return errClosed
	}
	ctx, cancel := o.untilClosed(ctx)
	defer cancel()
	o.routeConnected()
	patience := queryTimeout
	if deadline, ok := ctx.Deadline(); ok {
		// A hung peer must not use up, in the lookup, the time for the stores.
		patience = min(patience, time.Until(deadline)/4)
	}
	ctx, w := withWalk(ctx, patience)
	// PutValue succeeds even if every store failed.
	switch err := o.kad.PutValue(ctx, key, value); {
	case errors.Is(err, kbucket.ErrLookupFailure):
		return nil // this peer is alone, and has stored the record
	case err != nil:
		return fmt.Errorf("put record %q: %w", key, err)
	case !w.stored.Load():
		return fmt.Errorf("put record %q: no other peer stored it; they do not answer, or hold one of higher rank", key)
	default:
		return nil
	}
}

// Get returns the record of highest rank that it has found when the search is
// over or ctx ends, or nil if it has found none.
func (o *Overlay) Get(ctx context.Context, key string) ([]byte, error) {
	o.lookups.Add(1)
	if o.ctx.Err() != nil {
		return nil, errClosed
	}
	if key == "" {
		return nil, errEmptyKey
	}
	ctx, cancel := o.untilClosed(ctx)
	defer cancel()
	o.routeConnected()
	better, err := o.kad.SearchValue(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("get record %q: %w", key, err)
	}
	var best []byte
	for value := range better {
		best = value
	}
	return best, nil
}

var errEmptyKey = errors.New("the key of a record cannot be empty")

// maxRecord keeps a record well inside kad-dht's limit on a message.
const maxRecord = 1 << 20

// ranking is Config.Rank as a kad-dht validator.
type ranking func(key string, value []byte) (uint64, error)

func (rank ranking) Validate(key string, value []byte) error {
	switch {
	case rank == nil:
		return errors.New("this overlay keeps no records, because it has no Rank")
	case key == "":
		return errEmptyKey
	case len(value) == 0 || len(key)+len(value) > maxRecord:
		return fmt.Errorf("the record has %d bytes; it needs at least one, and with its key at most %d", len(value), maxRecord)
	}
	_, err := rank(key, value)
	return err
}

// Select prefers the first of equals, which in a store is the new record.
func (rank ranking) Select(key string, values [][]byte) (int, error) {
	best, highest := -1, uint64(0)
	for i, value := range values {
		if r, err := rank(key, value); err == nil && (best < 0 || r > highest) {
			best, highest = i, r
		}
	}
	if best < 0 {
		return 0, errors.New("none of the records is valid")
	}
	return best, nil
}
