package simulation

import (
	"context"
	"sync"

	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// election is a peer's word that it has become responsible for a prefix.
type election struct {
	winner *process
	prefix string
}

// chaseElections follows each election with an update at the winner, and then a read
// at every other peer, until ctx ends. One that is deposed and does not know it yet
// could give a stale answer only for a moment, which random traffic rarely hits.
func (r *round) chaseElections(ctx context.Context) {
	var chases sync.WaitGroup
	defer chases.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case e := <-r.elections:
			if doc, ok := r.documentUnder(e.prefix); ok {
				chases.Go(func() { r.chase(ctx, e.winner, doc) })
			}
		}
	}
}

// chase leaves the replies to the trial, which records and judges them.
func (r *round) chase(ctx context.Context, winner *process, doc trial.Document) {
	if r.trial.Update(ctx, r.path(winner), doc) != nil {
		return
	}
	var reads sync.WaitGroup
	for _, pr := range r.processes() {
		if pr != winner {
			reads.Go(func() { _ = r.trial.Read(ctx, r.path(pr), doc) })
		}
	}
	reads.Wait()
}
