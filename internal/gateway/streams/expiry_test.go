package streams_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

var hourly = streams.Spec{Expiry: streams.ExpireAfter(3600), Body: []byte("x")}

func TestOnceSeenAsExpiredAStreamIsServedByNoClock(t *testing.T) {
	for kind, expiry := range map[string]streams.Expiry{"ttl": hourly.Expiry, "time": streams.ExpireAt(noon.Add(time.Hour))} {
		slow, fast, name := newNode(t, 0), newNode(t, 1).at(2*time.Hour), nameIn(t, kind)
		slow.create(name, streams.Spec{Expiry: expiry})
		slow.wantContent(name, "")

		// A clock by itself decides nothing.
		fast.stopAfter(0)
		wantCode(t, fast.head(name), api.Unavailable)
		slow.wantContent(name, "")

		fast.stopAfter(1)
		wantCode(t, fast.head(name), api.NotFound)
		_, err := slow.Append(t.Context(), name, text("x"))
		wantCode(t, err, api.NotFound)
		wantCode(t, newNode(t, 2).head(name), api.NotFound)
	}
}

func TestAProposalToExpireLosesToARenewalThatItMissed(t *testing.T) {
	reader, judge, name := newNode(t, 0), newNode(t, 1).at(90*time.Minute), nameIn(t, "s")
	reader.create(name, hourly)
	proposals := 0
	judge.hook(func(_ *api.Request, write func() error) error {
		proposals++
		reader.at(50*time.Minute).wantContent(name, "x")
		return write()
	})
	if err := judge.head(name); err != nil || proposals != 1 {
		t.Errorf("got %v after %d proposals", err, proposals)
	}
}

func TestATTLSlidesWithEachUseAndNeverEndsEarly(t *testing.T) {
	n, name := newNode(t, 0), nameIn(t, "s")
	n.create(name, hourly)
	n.at(59*time.Second).wantContent(name, "x")
	if doc, err := document(t, name); err != nil || doc.Timestamp != 2 {
		t.Errorf("a read so soon has written: %+v, %v", doc, err)
	}
	must(t, n.at(time.Hour+59*time.Second).head(name))
	n.wantContent(name, "x")
	n.at(2*time.Hour).append(name, "y")
	// A slow clock does not take back what another has granted.
	newNode(t, 1).append(name, "z")
	must(t, n.at(3*time.Hour).head(name))
	wantCode(t, n.at(3*time.Hour+time.Minute).head(name), api.NotFound)
}

func TestReadsGoOnWhenARenewalFindsTheDiskFull(t *testing.T) {
	n, name := newNode(t, 0), nameIn(t, "s")
	n.create(name, hourly)
	n.hook(func(*api.Request, func() error) error { return api.Errorf(api.DiskFull, "full") })
	n.at(30*time.Minute).wantContent(name, "x")
}

// waitAtTail returns the result of a Wait that has begun.
func waitAtTail(ctx context.Context, n *node, name string) <-chan error {
	r, err := n.Open(ctx, name)
	must(n.t, err)
	done := make(chan error, 1)
	go func() {
		err := r.Wait(ctx, r.Info().Tail)
		r.Close()
		done <- err
	}()
	return done
}

func TestAWaitingReaderKeepsAStreamAliveUntilItIsDeleted(t *testing.T) {
	n, name := newNode(t, 0), nameIn(t, "s")
	n.create(name, streams.Spec{Expiry: streams.ExpireAfter(1)})
	done := waitAtTail(t.Context(), n, name)
	for step := range uint64(3) {
		n.clock.Add(900)
		until(t, func() error {
			if doc, err := document(t, name); err != nil || doc.Timestamp < step+2 {
				return errors.Join(errors.New("no renewal"), err)
			}
			return nil
		})
	}
	must(t, newNode(t, 1).at(2700*time.Millisecond).Delete(t.Context(), name))
	wantCode(t, <-done, api.NotFound)
}

func TestAWaitEndsWithTheStream(t *testing.T) {
	n, timed, removed := newNode(t, 1), nameIn(t, "timed"), nameIn(t, "removed")
	n.create(timed, streams.Spec{Expiry: streams.ExpireAt(noon.Add(50 * time.Millisecond))})
	n.create(removed, streams.Spec{})
	expiry, removal := waitAtTail(t.Context(), n, timed), waitAtTail(t.Context(), n, removed)
	n.at(time.Second)
	wantCode(t, <-expiry, api.NotFound)
	_, err := peers[0].Do(t.Context(), &api.Request{Op: api.OpDelete, Name: removed})
	must(t, err)
	wantCode(t, <-removal, api.NotFound)
}

func TestStreamsThatNobodyAsksForGiveTheirSpaceBack(t *testing.T) {
	n := newNode(t, 0)
	source, fork, lasting := nameIn(t, "source"), nameIn(t, "fork"), nameIn(t, "lasting")
	n.create(source, hourly)
	n.create(fork, streams.Spec{Source: source})
	n.create(lasting, streams.Spec{Expiry: streams.ExpireAt(noon.Add(3 * time.Hour))})
	sweep(t, 2*time.Hour)
	awaitDropped(t, fork, source)
	must(t, n.head(lasting))
}

func TestALateDropSparesTheNextStreamOfTheName(t *testing.T) {
	late, other, name := newNode(t, 0), newNode(t, 1), nameIn(t, "s")
	late.create(name, streams.Spec{})
	dropped := false
	late.hook(func(req *api.Request, write func() error) error {
		if req.Op == api.OpDelete {
			// Deleted by hand, so that nothing but the fence knows the key.
			_, err := peers[0].Do(t.Context(), &api.Request{Op: api.OpDelete, Name: name})
			must(t, err)
			other.create(name, streams.Spec{Body: []byte("next")})
			dropped = true
		}
		return write()
	})
	if must(t, late.Delete(t.Context(), name)); !dropped {
		t.Fatal("nothing was dropped")
	}
	other.wantContent(name, "next")
}
