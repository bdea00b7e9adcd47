package rpc

import (
	"runtime"
	"sync"
	"time"
)

// batchSize bounds one write. It leaves a multiplexer room for its own header
// in a frame of 64 KiB.
const batchSize = 63 << 10

// copied reports whether the writer copies a body into its batch, after which
// it has no more use for the original.
func copied(body []byte) bool { return headerSize+len(body) <= batchSize }

// message is a frame that waits in an outbox.
type message struct {
	kind kind
	id   uint64
	body []byte

	prev, next *message
	queued     bool
	// end is the offset in the stream just past the frame, once the writer
	// has taken it.
	end int64
}

// outbox is the sending half of a stream: a queue, which one goroutine writes
// out in batches. Its owner decides what may enter, and shares its mutex.
type outbox struct {
	mu sync.Mutex
	// The queue is linked so that a call that gives up can leave it at once.
	head, tail   *message
	count, bytes int
	taken        int64 // bytes handed to the writer
	// crowded says that other calls are in flight, so that more frames are
	// likely to follow this one.
	crowded bool
	err     error // why the stream ended
	wake    chan struct{}
}

// push queues m. The caller holds mu.
func (o *outbox) push(m *message) {
	m.prev, m.queued = o.tail, true
	if o.tail == nil {
		o.head = m
		o.signal()
	} else {
		o.tail.next = m
	}
	o.tail = m
	o.count++
	o.bytes += len(m.body)
}

// remove takes m out of the queue. The caller holds mu.
func (o *outbox) remove(m *message) {
	if m.prev == nil {
		o.head = m.next
	} else {
		m.prev.next = m.next
	}
	if m.next == nil {
		o.tail = m.prev
	} else {
		m.next.prev = m.prev
	}
	o.count--
	o.bytes -= len(m.body)
	m.prev, m.next, m.queued, m.body = nil, nil, false, nil
}

func (o *outbox) signal() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// fail ends the outbox. The first cause stays.
func (o *outbox) fail(cause error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err == nil {
		o.err = cause
		o.signal()
	}
}

// take fills batch with frames from the queue. If the last one is too large
// for any batch, the rest of its body is returned as overflow.
func (o *outbox) take(batch []byte) (_, overflow []byte, crowded bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.err == nil && o.head != nil && overflow == nil {
		m := o.head
		room := batchSize - len(batch) - headerSize
		if len(m.body) > room {
			if len(batch) > 0 {
				break
			}
			overflow = m.body[room:]
		}
		batch = appendHeader(batch, header{m.kind, m.id, len(m.body)})
		batch = append(batch, m.body[:len(m.body)-len(overflow)]...)
		o.taken += int64(headerSize + len(m.body))
		m.end = o.taken
		o.remove(m)
	}
	return batch, overflow, o.crowded, o.err
}

// drain writes the queue to s until the outbox fails, as it does when a write
// fails. It returns the number of bytes that s accepted.
func (o *outbox) drain(s Stream) int64 {
	w := stallWriter{s: s}
	var buf []byte
	for {
		batch, overflow, crowded, err := o.take(buf[:0])
		if err == nil && len(batch) == 0 {
			<-o.wake
			continue
		}
		if err == nil && crowded && len(batch) < batchSize/4 {
			// The scheduler runs a woken writer ahead of the goroutines that
			// are about to queue frames, so each would get a write of its own.
			runtime.Gosched()
			batch, overflow, _, err = o.take(batch)
		}
		if err == nil {
			err = w.write(batch)
		}
		if err == nil {
			err = w.write(overflow)
		}
		if err != nil {
			o.fail(err)
			return w.written
		}
		buf = batch
	}
}

// stallWriter fails a stream that stops accepting bytes, and spares one that
// is merely slow.
type stallWriter struct {
	s       Stream
	written int64
	armed   time.Time
}

func (w *stallWriter) write(b []byte) error {
	for len(b) > 0 {
		// Moving a deadline costs a timer, which is too much for every write.
		if now := time.Now(); now.Sub(w.armed) > stallTimeout/100 {
			w.armed = now
			if err := w.s.SetWriteDeadline(now.Add(stallTimeout)); err != nil {
				return err
			}
		}
		n, err := w.s.Write(b[:min(len(b), batchSize)])
		w.written += int64(n)
		if err != nil {
			return err
		}
		b = b[n:]
	}
	return nil
}
