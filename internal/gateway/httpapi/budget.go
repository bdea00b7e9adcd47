package httpapi

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/internal/api"
)

// budget bounds the bytes that clients make the peer hold. Its last eighth is
// kept for small leases, so that a few large uploads cannot shut out ordinary
// updates.
type budget struct {
	limit int64
	used  atomic.Int64
}

const smallLease = 256 << 10

func (b *budget) pressed() bool { return b.used.Load() > b.limit/2 }

// lease is one request's share of a budget.
type lease struct {
	budget *budget
	held   int64
}

var (
	errNoMemory = api.Errorf(api.Overloaded, "the peer holds as many bytes of requests as it may; retry in a moment")
	errTooLong  = errors.New("the limit is exceeded")
)

// grow adds n bytes to the lease, or reports that the budget has no room.
func (l *lease) grow(n int) bool {
	ceiling := l.budget.limit
	if l.held+int64(n) > smallLease {
		ceiling -= ceiling / 8
	}
	for {
		used := l.budget.used.Load()
		if used+int64(n) > ceiling {
			return false
		}
		if l.budget.used.CompareAndSwap(used, used+int64(n)) {
			l.held += int64(n)
			return true
		}
	}
}

// resize makes the lease hold n bytes, or reports that the budget has no room.
func (l *lease) resize(n int) bool {
	more := int64(n) - l.held
	if more > 0 {
		return l.grow(int(more))
	}
	if more < 0 {
		l.budget.used.Add(more)
		l.held += more
	}
	return true
}

// absorb takes over the bytes of another lease on the same budget.
func (l *lease) absorb(other *lease) {
	l.held += other.held
	other.held = 0
}

func (l *lease) release() {
	if l.held > 0 {
		l.budget.used.Add(-l.held)
		l.held = 0
	}
}

const readPiece = 16 << 10

var pieces = sync.Pool{New: func() any { return new([readPiece]byte) }}

// readAll reads r to its end and charges the bytes to the lease as they arrive,
// so that a length that is only declared costs nothing. It calls renew before
// each piece, not each read, so that a trickle does not pass for progress. It
// fails with errTooLong, errNoMemory or r's error.
func (l *lease) readAll(r io.Reader, limit int, renew func()) ([]byte, error) {
	parts := make([][]byte, 0, 4)
	defer func() {
		for _, part := range parts {
			pieces.Put((*[readPiece]byte)(part[:readPiece]))
		}
	}()
	for total := 0; ; {
		if total == len(parts)*readPiece {
			renew()
			parts = append(parts, pieces.Get().(*[readPiece]byte)[:0])
		}
		last := &parts[len(parts)-1]
		n, err := r.Read((*last)[len(*last):readPiece])
		*last = (*last)[:len(*last)+n]
		total += n
		switch {
		case total > limit:
			return nil, errTooLong
		case n > 0 && !l.grow(n):
			return nil, errNoMemory
		case err == io.EOF:
			return bytes.Join(parts, nil), nil
		case err != nil:
			return nil, err
		}
	}
}
