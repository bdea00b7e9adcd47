package uct

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Update keys expire by generation. A key is known in its own generation and
// in the next, so for at least generationLength, and a whole generation is
// forgotten with one range deletion. The five minutes beyond the promised hour
// cover the drift of clocks and the time from proposal to acknowledgement.
const generationLength = 65 * time.Minute

// maxFences bounds the record of a key under which many calls are refused.
const maxFences = 64

// binding is what is known of an update key.
type binding struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	First, Last uint64
	// Digest identifies the write that committed under the key, if one did.
	Digest  []byte
	Aborted bool
	Fences  []fence
}

// fence makes the refusal of a retry final. Without it, an earlier attempt
// that was delayed could commit after the requester had been told no.
type fence struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Call    uint64
	Attempt uint32
}

// Pack implements wire.Packer.
func (b *binding) Pack(dst []byte) []byte {
	dst = wire.Uint.Append(wire.Uint.Append(wire.Array.Append(dst, 5), b.First), b.Last)
	dst = wire.Array.Append(wire.AppendBool(wire.Bin.AppendBytes(dst, b.Digest), b.Aborted), uint64(len(b.Fences)))
	for _, f := range b.Fences {
		dst = wire.Uint.Append(wire.Uint.Append(wire.Array.Append(dst, 2), f.Call), uint64(f.Attempt))
	}
	return dst
}

func (b binding) bound() bool { return len(b.Digest) > 0 }

func (b binding) fences(c *command) bool {
	return slices.ContainsFunc(b.Fences, func(f fence) bool { return f.Call == c.Call && c.Attempt < f.Attempt })
}

func (b binding) withFence(c *command) binding {
	b.Fences = slices.DeleteFunc(b.Fences, func(f fence) bool { return f.Call == c.Call })
	b.Fences = append(b.Fences[max(0, len(b.Fences)+1-maxFences):], fence{Call: c.Call, Attempt: c.Attempt})
	return b
}

func keySpace(generation uint64) store.Space {
	if generation%2 == 0 {
		return store.KeysEven
	}
	return store.KeysOdd
}

// age starts at most one generation, however long the group was idle: the keys
// of the one that ends may be seconds old by the requesters' reckoning.
func (m *Machine) age(b *store.Batch, s *state.Documents, elapsed time.Duration) {
	if s.Age += elapsed; s.Age >= generationLength {
		s.Generation, s.Age = s.Generation+1, 0
		b.DeleteSpan(keySpace(s.Generation).Of(s.Prefix))
		m.filter.reset(s.Generation)
	}
}

func (w *writer) lookUp(key string) (binding, error) {
	spaces := make([]store.Space, 0, 3)
	if w.HasResolved {
		spaces = append(spaces, store.Resolved)
	}
	if w.KeysUntil > w.generation && w.filter.mayHold(w.generation, w.hash, key) {
		spaces = append(spaces, keySpace(w.generation))
	}
	if w.KeysUntil >= w.generation && w.generation > 0 && w.filter.mayHold(w.generation-1, w.hash, key) {
		spaces = append(spaces, keySpace(w.generation-1))
	}
	if len(spaces) == 0 {
		return binding{}, nil
	}
	var b binding
	for _, space := range spaces {
		if found, err := w.b.Load(space.DocText(w.hash, key), &b); found || err != nil {
			return b, err
		}
	}
	return b, nil
}

func (w *writer) remember(key string, b binding) {
	w.b.Save(keySpace(w.generation).DocText(w.hash, key), &b)
	w.filter.add(w.generation, w.hash, key)
	w.KeysUntil = w.generation + 1
}

// resolve is step 8 of the protocol. It stores its answer for ever, so that
// neither a delayed update nor the expiry of the key can change it.
func (w *writer) resolve(key string, known binding) *api.Response {
	if !known.bound() {
		known = binding{Aborted: true}
	}
	w.b.Save(store.Resolved.DocText(w.hash, key), &known)
	w.HasResolved = true
	return &api.Response{Committed: known.bound(), First: known.First, Last: known.Last}
}
