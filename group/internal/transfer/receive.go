package transfer

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Offer is a snapshot whose record has arrived.
type Offer struct {
	apply.Record
	// Bytes is about the size of its documents.
	Bytes uint64 `codec:"bytes"`

	stream *rpc.Frames
	// awaited is since when Fetch has been waiting for a chunk, if it is.
	awaited atomic.Pointer[time.Time]
}

// Receive serves one transfer. accept returns nil once the peer has all that the
// snapshot does, and the peer's term in the group.
func Receive(self member.ID, from string, stream *rpc.Frames, accept func(*Offer) (uint64, error)) {
	var m member.Message
	var v verdict
	var offer Offer
	frame, err := stream.Read()
	if err == nil {
		m, err = member.Open(self, from, frame)
	}
	if err == nil {
		err = wire.Unmarshal(m.Body, &offer)
	}
	if err == nil && !offer.Prefix().Valid() {
		err = errors.New("the snapshot's prefix is malformed")
	}
	if offer.stream = stream; err == nil {
		v.Term, err = accept(&offer)
	}
	if v.Have = err == nil; err != nil {
		v.Refusal = err.Error()
	}
	_ = stream.Write(wire.Marshal(&v)) // the sender tries again
}

// AbandonIfSilent makes Fetch fail if it has waited a second for its next chunk. Any
// goroutine may call it.
func (o *Offer) AbandonIfSilent() {
	if since := o.awaited.Load(); since != nil && time.Since(*since) > time.Second {
		o.stream.Close()
	}
}

// Fetch asks for the documents, and stages them with the record and a log to match.
// It calls arrived with the size of each chunk, and gives up if that fails.
func (o *Offer) Fetch(staging *store.Staging, arrived func(bytes int) error) error {
	if err := o.stream.Write(wire.Marshal(&verdict{})); err != nil {
		return err
	}
	for spaces := 0; ; {
		o.awaited.Store(new(time.Now()))
		frame, err := o.stream.Read()
		o.awaited.Store(nil)
		var c chunk
		if err == nil {
			err = wire.Unmarshal(frame, &c)
		}
		switch {
		case err != nil:
		case c.Last && spaces == len(snapshotSpaces):
			return errors.Join(
				staging.Replace(store.Under(o.Key())), staging.Set(o.Key(), wire.Marshal(&o.Record)),
				consensus.Stage(staging, o.Anchor(), o.Applied),
			)
		case len(c.Keys) != len(c.Values):
			err = errors.New("a chunk of the snapshot is malformed")
		case spaces > 0 && c.Space == snapshotSpaces[spaces-1]:
		case spaces == len(snapshotSpaces) || c.Space != snapshotSpaces[spaces]:
			err = fmt.Errorf("the snapshot has space %q where this version expects another", c.Space)
		case c.Space == store.Names:
			spaces, err = spaces+1, staging.Merge(spanOf(c.Space, o.Prefix()))
		default:
			spaces, err = spaces+1, staging.Replace(spanOf(c.Space, o.Prefix()))
		}
		for i := 0; err == nil && i < len(c.Keys); i++ {
			err = staging.Set(c.Keys[i], c.Values[i])
		}
		if err == nil {
			err = arrived(len(frame))
		}
		if err != nil {
			return err
		}
	}
}
