package streams

import (
	"context"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

// The document's snapshot holds a state, so that a peer need not fold the whole
// log. It is only a shortcut, and one that cannot be read is ignored. It has the
// header of a record, and then:
//
//	timestamp, birth, the create record's fields after its time,
//	time of creation, time of use, pending?, closed?, ended?,
//	timestamp of the last data, bytes of data, writer's sequence, closer's ID, debt,
//	number of producers, and for each: ID, epoch, sequence, timestamp,
//	number of forks, and for each: name, birth, offset of the fork point
func (st *state) fields(c *codec) {
	c.number(&st.at)
	c.number(&st.birth)
	st.settings.fields(c)
	c.number(&st.created)
	c.number(&st.used)
	c.flag(&st.pending)
	c.flag(&st.closed)
	c.flag(&st.ended)
	c.number(&st.last)
	c.number(&st.size)
	c.text(&st.seq)
	c.text(&st.closer)
	c.number(&st.debt)
	listFields(c, &st.producers, maxProducers, func(p *producer) {
		c.text(&p.ID)
		c.number(&p.Epoch)
		c.number(&p.Seq)
		c.number(&p.at)
	})
	listFields(c, &st.forks, maxForks, func(f *heldFork) {
		c.life(&f.life)
		c.offset(&f.point)
	})
}

func listFields[T any](c *codec, items *[]T, most uint64, fields func(*T)) {
	n := uint64(len(*items))
	if c.bounded(&n, most); c.reads && n > 0 {
		*items = make([]T, n)
	}
	for i := range *items {
		fields(&(*items)[i])
	}
}

func (st *state) encode() []byte {
	c := newEncoder(kindSnapshot, 256)
	st.fields(c)
	return c.buf
}

func decodeSnapshot(data []byte) (*state, error) {
	c, k, err := newDecoder(data)
	if err != nil {
		return nil, err
	}
	st := &state{}
	st.fields(c)
	if k != kindSnapshot || st.birth == 0 || st.birth > st.last || st.last > st.at {
		c.fail(errMalformed)
	}
	for i := 1; i < len(st.producers); i++ {
		if st.producers[i-1].ID >= st.producers[i].ID {
			c.fail(errMalformed)
		}
	}
	st.recentAfter = st.last
	return st, c.end()
}

// accrue makes a snapshot due after about one page of records, or more if the
// state is large. Since that follows from the log, just one peer takes each: the
// one that wrote the record. If it fails, the next snapshot makes up for it.
func (st *state) accrue(data int) {
	const perRecord = api.PageBytes / 1024
	st.debt += perRecord + uint64(data)
	if st.debt >= max(api.PageBytes, perRecord/2*uint64(len(st.producers)+len(st.forks))) {
		st.debt, st.snapshotDue = 0, st.at
	}
}

func (s *Store) putSnapshot(ctx context.Context, name string, st *state) {
	at := st.at
	if _, err := s.service.Do(ctx, &api.Request{Op: api.OpPutSnapshot, Name: name, At: &at, Data: st.encode()}); err != nil {
		s.log.Debug("stored no snapshot of a stream", zap.String("stream", name), zap.Error(err))
	}
}

// skipAhead returns the snapshot's state if that is a later one of st's life.
func (s *Store) skipAhead(ctx context.Context, name string, st *state) (*state, error) {
	res, err := s.service.Do(ctx, &api.Request{Op: api.OpGetSnapshot, Name: name})
	if api.CodeOf(err) == api.NotFound {
		return st, nil
	}
	if err != nil {
		return nil, err
	}
	if later, err := decodeSnapshot(res.Data); err == nil && later.at == res.Timestamp && later.birth == st.birth && later.at > st.at {
		return later, nil
	}
	return st, nil
}
