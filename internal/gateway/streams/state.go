package streams

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	// maxProducers is part of the format: every peer must forget the same ones.
	maxProducers = 10_000
	maxForks     = 10_000

	// The latest appends are kept, so that live readers share one read of them.
	recentBytes  = 64 << 10
	recentChunks = 256
)

// state is the fold of a document's records. Once shared, it never changes.
//
//	absent ──create──────────────────────▶ live ──end──▶ ended ──drop──▶ absent
//	   └──create a fork──▶ pending ──activate──┘           ▲
//	                          └──────────end───────────────┘
//
// An ended stream is spent once it holds no fork. Nothing is written to a spent
// stream, and only a spent one is dropped, so a document holds just one life.
type state struct {
	// at is the document's timestamp.
	at uint64
	// birth is the timestamp of the create record, or 0 while there is none.
	birth uint64
	settings

	// created and used are times.
	created, used          uint64
	pending, closed, ended bool
	// last is the timestamp of the latest record with data, or else birth.
	last uint64
	// size counts the bytes of data in this document.
	size uint64
	seq  string
	// closer is the ID of the producer that closed the stream, if one did.
	closer string
	// producers is sorted by ID.
	producers []producer
	forks     []heldFork

	// debt is the cost of folding the records since a snapshot was last due,
	// which was at the timestamp snapshotDue.
	debt, snapshotDue uint64

	// recent holds all the data after the timestamp recentAfter.
	recent      []chunk
	recentAfter uint64
	recentSize  int
}

type producer struct {
	Producer
	// at is the timestamp of its latest append.
	at uint64
}

// heldFork is a fork for which a stream keeps its data, up to point.
type heldFork struct {
	life
	point Offset
}

// chunk is the data of one append, with the fields of its record.
type chunk struct {
	at, start uint64
	data      []byte
}

func (st *state) exists() bool { return st.birth > 0 }
func (st *state) live() bool   { return st.exists() && !st.pending && !st.ended }
func (st *state) spent() bool  { return st.ended && len(st.forks) == 0 }
func (st *state) isFork() bool { return st.source.name != "" }

func (st *state) mustBeLive(name string) error {
	switch {
	case st.live():
		return nil
	case len(st.forks) > 0:
		return refuse(Gone, "the stream %q was deleted or has expired, and is kept only for its forks; the name is free once they are gone", name)
	default:
		return noStream(name)
	}
}

// offsetAt returns the position after the given bytes of this document's data,
// of which the last are in the record at the timestamp.
func (st *state) offsetAt(timestamp, size uint64) Offset {
	return Offset{st.point.record + timestamp - st.birth, st.point.bytes + size}
}

func (st *state) tail() Offset { return st.offsetAt(st.last, st.size) }

func (st *state) info() Info {
	return Info{
		ID:          fmt.Sprintf("%x.%x", st.created, st.birth),
		ContentType: st.contentType, Expiry: st.expiry, Tail: st.tail(), Closed: st.closed,
	}
}

func (st *state) findProducer(id string) (int, bool) {
	return slices.BinarySearchFunc(st.producers, id, func(p producer, id string) int { return strings.Compare(p.ID, id) })
}

// holds returns the point up to which the fork may read this stream.
func (st *state) holds(fork life) (Offset, bool) {
	for _, held := range st.forks {
		if held.life == fork {
			return held.point, true
		}
	}
	return Offset{}, false
}

func (st *state) clone() *state {
	next := *st
	next.producers, next.forks, next.recent = slices.Clone(st.producers), slices.Clone(st.forks), slices.Clone(st.recent)
	return &next
}

// fold returns the state after the next patches.
func (st *state) fold(patches [][]byte) (*state, error) {
	if len(patches) == 0 {
		return st, nil
	}
	next := st.clone()
	for _, patch := range patches {
		r, err := decodeRecord(patch)
		if err == nil {
			err = next.admit(&r)
		}
		if err != nil {
			return nil, fmt.Errorf("patch %d cannot be read, since %w", next.at+1, err)
		}
		next.apply(&r)
	}
	return next, nil
}

var errOutOfPlace = errors.New("it does not follow from the patches before it")

// admit refuses a record that no peer would have written in this state.
func (st *state) admit(r *record) error {
	ok := false
	switch r.kind {
	case kindCreate:
		ok = !st.exists()
	case kindAppend:
		ok = st.live() && !st.closed && r.start == st.size || st.pending && st.at == st.birth && r.start == 0
	case kindRenew:
		ok = st.live()
	case kindEnd:
		ok = st.exists() && !st.ended
	case kindActivate:
		ok = st.pending && !st.ended
	case kindHold:
		ok = st.live() && len(st.forks) < maxForks
	case kindRelease:
		_, ok = st.holds(r.fork)
	default:
	}
	if !ok {
		return errOutOfPlace
	}
	return nil
}

// apply advances a state that is not shared yet by a record that it admits.
func (st *state) apply(r *record) {
	st.at++
	st.used = max(st.used, r.time)
	switch r.kind {
	case kindCreate:
		st.birth, st.last, st.recentAfter = st.at, st.at, st.at
		st.settings, st.created = r.settings, r.time
		st.pending = st.isFork()
	case kindAppend:
		st.append(r)
	case kindEnd:
		st.ended = true
	case kindActivate:
		st.pending, st.point = false, r.point
	case kindHold:
		st.forks = append(st.forks, heldFork{r.fork, r.point})
	case kindRelease:
		st.forks = slices.DeleteFunc(st.forks, func(f heldFork) bool { return f.life == r.fork })
	default:
	}
	st.accrue(len(r.data))
}

func (st *state) append(r *record) {
	if len(r.data) > 0 {
		st.remember(r.data)
		st.last, st.size = st.at, st.size+uint64(len(r.data))
	}
	st.seq = cmp.Or(r.seq, st.seq)
	if r.closes {
		st.closed, st.closer = true, r.producer.ID
	}
	if r.producer.ID == "" {
		return
	}
	i, known := st.findProducer(r.producer.ID)
	if !known {
		st.producers = slices.Insert(st.producers, i, producer{})
	}
	st.producers[i] = producer{r.producer, st.at}
	if len(st.producers) > maxProducers {
		idlest := slices.MinFunc(st.producers, func(a, b producer) int { return cmp.Compare(a.at, b.at) })
		i, _ = st.findProducer(idlest.ID)
		st.producers = slices.Delete(st.producers, i, i+1)
	}
}

func (st *state) remember(data []byte) {
	if len(data) > recentBytes {
		st.recent, st.recentAfter, st.recentSize = nil, st.at, 0
		return
	}
	// A copy, or a few bytes could keep a whole page in memory.
	st.recent = append(st.recent, chunk{st.at, st.size, bytes.Clone(data)})
	st.recentSize += len(data)
	for st.recentSize > recentBytes || len(st.recent) > recentChunks {
		oldest := st.recent[0]
		st.recent[0] = chunk{}
		st.recent, st.recentAfter, st.recentSize = st.recent[1:], oldest.at, st.recentSize-len(oldest.data)
	}
}

// footprint bounds the memory that the state takes.
func (st *state) footprint() int {
	return 2048 + st.recentSize + 48*len(st.recent) + (48+MaxLabel)*len(st.producers) + (48+maxText)*len(st.forks)
}
