package rpc

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	// streamTimeout is how long one frame may take.
	streamTimeout = 30 * time.Second
	// maxFrame fits a chunk of a snapshot that ends with the largest patch.
	maxFrame = 2 * api.MaxUpdate
)

// Frames is a stream of its own to a peer, as frames that each start with
// their length in four bytes. It closes when its context ends.
type Frames struct {
	stream Stream
	unhook func() bool
}

func newFrames(ctx context.Context, s Stream) *Frames {
	return &Frames{stream: s, unhook: context.AfterFunc(ctx, func() { _ = s.Close() })}
}

// DialFrames opens a stream to a service of a peer.
func DialFrames(ctx context.Context, network Network, peer, service string) (*Frames, error) {
	dial, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	s, err := network.Dial(dial, peer, service)
	if err != nil {
		return nil, err
	}
	return newFrames(ctx, s), nil
}

// ServeFrames serves a service's streams as members of the crew.
func ServeFrames(crew *notify.Crew, network Network, service string, serve func(from string, stream *Frames)) {
	network.Handle(service, func(from string, s Stream) {
		stream := newFrames(crew, s)
		defer stream.Close()
		if !crew.Enter() {
			return
		}
		defer crew.Leave()
		serve(from, stream)
	})
}

// Close ends the stream.
func (f *Frames) Close() {
	if f.unhook() {
		_ = f.stream.Close()
	}
}

// Write sends one frame.
func (f *Frames) Write(frame []byte) error {
	if err := f.stream.SetWriteDeadline(time.Now().Add(streamTimeout)); err != nil {
		return err
	}
	_, err := f.stream.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(frame)), uint32(len(frame))), frame...))
	return err
}

// Read returns the next frame.
func (f *Frames) Read() ([]byte, error) {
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

// Decode reads a frame of msgpack.
func (f *Frames) Decode(v any) error {
	frame, err := f.Read()
	if err != nil {
		return err
	}
	return wire.Unmarshal(frame, v)
}
