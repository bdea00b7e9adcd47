package streams

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Producer identifies one append of an idempotent producer. Without an ID there
// is none.
type Producer struct {
	ID         string
	Epoch, Seq uint64
}

// Append is a request to append, to close, or both.
type Append struct {
	// ContentType counts only with a Body.
	ContentType string
	Body        []byte
	Close       bool
	// Seq, unless empty, must exceed the stream's last one, byte by byte.
	Seq      string
	Producer Producer
}

// Receipt is the result of an Append.
type Receipt struct {
	// Tail follows the appended data, or is the stream's tail if there was none.
	Tail   Offset
	Closed bool
	// Duplicate says that the request had taken effect before.
	Duplicate bool
	// Seq is the highest that the producer has had accepted in its epoch.
	Seq uint64
}

// Append adds to a stream. The data, the producer's progress and the closing
// are one record.
func (s *Store) Append(ctx context.Context, name string, a Append) (Receipt, error) {
	switch {
	case len(a.Body) == 0 && !a.Close:
		return Receipt{}, api.Errorf(api.Invalid, "the append is empty; send at least one byte, or close the stream")
	case len(a.Body) > 0 && a.ContentType == "":
		return Receipt{}, api.Errorf(api.Invalid, "the append has no content type; send that of the stream")
	}
	// Parsed out of turn, but reported after the refusals that say more.
	data, badBody := stored(a.ContentType, a.Body)
	if badBody == nil && len(data) == 0 && len(a.Body) > 0 {
		badBody = api.Errorf(api.Invalid, "the array is empty; send at least one message")
	}
	var receipt Receipt
	_, err := s.write(ctx, name, len(data), func(d *draft) error {
		duplicate, err := d.judge(name, &a)
		switch {
		case err != nil:
			return err
		case duplicate:
			d.renew()
		case badBody != nil:
			return badBody
		default:
			d.add(record{kind: kindAppend, time: d.useTime(), start: d.size, closes: a.Close, seq: a.Seq, producer: a.Producer, data: data})
		}
		receipt = Receipt{Tail: d.tail(), Closed: d.closed, Duplicate: duplicate}
		if i, known := d.findProducer(a.Producer.ID); known {
			receipt.Seq = d.producers[i].Seq
		}
		return nil
	})
	if err != nil {
		return Receipt{}, err
	}
	return receipt, nil
}

// judge applies the protocol's checks, in its order of precedence.
func (st *state) judge(name string, a *Append) (duplicate bool, err error) {
	if st.closed {
		i, known := st.findProducer(a.Producer.ID)
		if a.Producer.ID == "" && len(a.Body) == 0 || known && st.closer == a.Producer.ID && st.producers[i].Producer == a.Producer {
			return true, nil
		}
		refusal := refuse(Closed, "the stream %q is closed; append to another, or to a fork of it", name)
		refusal.Tail = st.tail()
		return false, refusal
	}
	if len(a.Body) > 0 && MediaType(a.ContentType) != MediaType(st.contentType) {
		return false, refuse(Mismatch, "the stream %q has the content type %q, not %q", name, st.contentType, a.ContentType)
	}
	if a.Producer.ID != "" {
		if duplicate, err := st.judgeProducer(a.Producer); duplicate || err != nil {
			return duplicate, err
		}
	}
	if a.Seq != "" && a.Seq <= st.seq {
		return false, refuse(Mismatch, "the sequence %q does not sort after %q, the last in the stream %q", a.Seq, st.seq, name)
	}
	return false, nil
}

func (st *state) judgeProducer(p Producer) (duplicate bool, err error) {
	var expected uint64
	if i, known := st.findProducer(p.ID); known {
		switch last := st.producers[i]; {
		case p.Epoch < last.Epoch:
			refusal := refuse(Fenced, "the producer %q has gone on to epoch %d, so epoch %d must stop", p.ID, last.Epoch, p.Epoch)
			refusal.Epoch = last.Epoch
			return false, refusal
		case p.Epoch > last.Epoch && p.Seq > 0:
			return false, api.Errorf(api.Invalid, "epoch %d of the producer %q is new; start it at sequence 0, not %d", p.Epoch, p.ID, p.Seq)
		case p.Epoch == last.Epoch:
			expected = last.Seq + 1
		}
	}
	if p.Seq > expected {
		refusal := refuse(Gap, "the producer %q has sent sequence %d before %d; send that one first", p.ID, p.Seq, expected)
		refusal.Expected = expected
		return false, refusal
	}
	return p.Seq < expected, nil
}
