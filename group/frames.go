package group

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	dialTimeout = 5 * time.Second
	// streamTimeout is how long one frame may take.
	streamTimeout = 30 * time.Second
	// maxFrame fits a chunk of a snapshot that ends with the largest patch.
	maxFrame = 2 * api.MaxUpdate
)

// frames is a stream of its own to a peer, as frames that each start with
// their length in four bytes. It closes when its context ends.
type frames struct {
	stream rpc.Stream
	unhook func() bool
}

func newFrames(ctx context.Context, s rpc.Stream) *frames {
	return &frames{stream: s, unhook: context.AfterFunc(ctx, func() { _ = s.Close() })}
}

func dialFrames(ctx context.Context, network rpc.Network, peer, service string) (*frames, error) {
	dial, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	s, err := network.Dial(dial, peer, service)
	if err != nil {
		return nil, err
	}
	return newFrames(ctx, s), nil
}

// handleFrames serves a service's streams on goroutines that Close waits for.
func (h *Host) handleFrames(service string, serve func(from string, stream *frames)) {
	h.overlay.Handle(service, func(from string, s rpc.Stream) {
		stream := newFrames(h.ctx, s)
		defer stream.close()
		if !h.enter() {
			return
		}
		defer h.wg.Done()
		serve(from, stream)
	})
}

func (f *frames) close() {
	if f.unhook() {
		_ = f.stream.Close()
	}
}

func (f *frames) write(frame []byte) error {
	if err := f.stream.SetWriteDeadline(time.Now().Add(streamTimeout)); err != nil {
		return err
	}
	_, err := f.stream.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(frame)), uint32(len(frame))), frame...))
	return err
}

func (f *frames) read() ([]byte, error) {
	// A stream that the other end has closed may refuse a deadline, and still
	// have its last frame to give.
	_ = f.stream.SetReadDeadline(time.Now().Add(streamTimeout))
	var length [4]byte
	if _, err := io.ReadFull(f.stream, length[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint32(length[:])
	if n > maxFrame {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit", n)
	}
	frame := make([]byte, n)
	_, err := io.ReadFull(f.stream, frame)
	return frame, err
}

func (f *frames) decode(v any) error {
	frame, err := f.read()
	if err != nil {
		return err
	}
	return wire.Unmarshal(frame, v)
}
