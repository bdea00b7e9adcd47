package consensus

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// Raft's own snapshots would copy all data at every cut of the log, block the
// receiver's main loop for the whole transfer, and leave its cached last index
// stale. So it makes none, as its threshold is out of reach, and is handed none: the
// sender is only told that a transfer happened, and the receiver starts a new Node.
var errNoCopies = errors.New("the store is the only snapshot")

func (fsm) Snapshot() (raft.FSMSnapshot, error) { return nil, errNoCopies }
func (fsm) Restore(io.ReadCloser) error         { return errNoCopies }

// snapshotStore is a Node's raft.SnapshotStore. Its one snapshot is the Machine's
// progress, from which Raft starts without replaying anything.
type snapshotStore struct{ *Node }

func (s snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	at := s.applied.Load()
	return []*raft.SnapshotMeta{{
		Version: 1, Index: at.Index, Term: at.Term,
		Configuration: configurationOf(at.Members), ConfigurationIndex: at.MembersIndex,
	}}, nil
}

func (s snapshotStore) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	list, err := s.List()
	return list[0], &snapshotHandle{list[0]}, err
}

func (snapshotStore) Create(raft.SnapshotVersion, uint64, uint64, raft.Configuration, uint64, raft.Transport) (raft.SnapshotSink, error) {
	return nil, errNoCopies
}

// snapshotHandle passes through Raft to the transport, which notes in meta the
// index that it really sent. Raft goes on from there.
type snapshotHandle struct{ meta *raft.SnapshotMeta }

func (*snapshotHandle) Read([]byte) (int, error) { return 0, errNoCopies }
func (*snapshotHandle) Close() error             { return nil }

func (t transport) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	<-t.started
	l, to := t.leadOf(args.Term), member.ID(id)
	if l == nil {
		return ErrDeposed
	}
	// Raft's sender to a removed member can outlast that member's return, and two
	// transfers would displace each other.
	turn, _ := l.transfers.LoadOrStore(to, &notify.Lock{})
	turn.(*notify.Lock).Lock()
	defer turn.(*notify.Lock).Unlock()
	proceed := func() error {
		l.with(to, func(f *follower) { f.active = time.Now() })
		if !l.Members().Has(to) {
			return errors.New("the member has been removed")
		}
		return nil
	}
	return l.persist(to, func() error {
		l.with(to, func(f *follower) { f.needs = t.durable.Load() })
		sent, term, err := t.cfg.SendSnapshot(l, to, proceed)
		if err == nil && !l.holds() { // Raft takes the index as matched, which holds only for this term's log
			err = ErrDeposed
		}
		if err != nil {
			t.cfg.Logger.Debug("could not send a snapshot", zap.String("to", to.Peer()), zap.Error(err))
			return err
		}
		data.(*snapshotHandle).meta.Index = sent.Index
		resp.Term, resp.Success = term, true
		l.matched(to, sent, sent.Index, false)
		return nil
	})
}
