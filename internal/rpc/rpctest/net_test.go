package rpctest

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

func connect(t *testing.T, a, b *Node) (near, far rpc.Stream) {
	t.Helper()
	accepted := make(chan rpc.Stream)
	b.Handle("s", func(_ string, s rpc.Stream) { accepted <- s })
	near, err := a.Dial(t.Context(), b.name, "s")
	if err != nil {
		t.Fatal(err)
	}
	return near, <-accepted
}

func TestCloseUnblocksBothEndsAndDeliversWhatWasWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := New()
		near, far := connect(t, n.Join("a"), n.Join("b"))
		nearErr, farErr := make(chan error), make(chan error)
		go func() { _, err := near.Write(make([]byte, 2*window)); nearErr <- err }()
		go func() { _, err := far.Write(make([]byte, 2*window)); farErr <- err }()
		synctest.Wait()
		_ = near.Close()
		if a, b := <-nearErr, <-farErr; !errors.Is(a, net.ErrClosed) || b == nil {
			t.Errorf("the writes ended with %v and %v", a, b)
		}
		if got, err := io.ReadAll(far); len(got) != window || err != nil {
			t.Errorf("read %d bytes: %v", len(got), err)
		}
	})
}

func TestDeadlinesAreHonoured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := New()
		s, _ := connect(t, n.Join("a"), n.Join("b"))
		_ = s.SetReadDeadline(time.Now().Add(time.Second))
		_ = s.SetWriteDeadline(time.Now().Add(2 * time.Second))
		if _, err := s.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("Read: %v", err)
		}
		if n, err := s.Write(make([]byte, 2*window)); n != window || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("Write = %d, %v", n, err)
		}
	})
}

func TestACutSeparatesTwoPeersUntilHeal(t *testing.T) {
	n := New()
	a, b, c := n.Join("a"), n.Join("b"), n.Join("c")
	near, far := connect(t, a, b)
	_, _ = near.Write([]byte("lost"))
	n.Cut("b", "a")
	if _, err := far.Read(make([]byte, 1)); !errors.Is(err, errCut) {
		t.Errorf("Read across a cut: %v", err)
	}
	if _, err := a.Dial(t.Context(), "b", "s"); err == nil {
		t.Error("Dial across a cut succeeded")
	}
	if !slices.Equal(a.Peers(), []string{"c"}) || !slices.Equal(c.Peers(), []string{"a", "b"}) {
		t.Errorf("a has peers %v, and c has %v", a.Peers(), c.Peers())
	}
	n.Heal()
	connect(t, a, b)
}

func TestJoiningAgainEndsTheEarlierLife(t *testing.T) {
	n := New()
	a, old := n.Join("a"), n.Join("b")
	near, _ := connect(t, a, old)
	restarted := n.Join("b")
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("Read from the earlier life: %v", err)
	}
	if _, err := old.Dial(t.Context(), "a", "s"); !errors.Is(err, net.ErrClosed) || old.Peers() != nil {
		t.Errorf("the earlier life has peers %v, and dials with %v", old.Peers(), err)
	}
	old.Close()
	connect(t, a, restarted)
	restarted.Close()
	if got := a.Peers(); got != nil {
		t.Errorf("a has peers %v", got)
	}
}
