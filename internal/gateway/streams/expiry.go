package streams

import (
	"math"
	"time"
)

// Expiry says when a stream ends by itself. The zero Expiry is never.
type Expiry struct {
	kind expiryKind
	// value is a length or a time, in milliseconds.
	value uint64
}

type expiryKind uint64

// Records hold these numbers.
const (
	never expiryKind = iota
	sliding
	fixed
)

// ExpireAfter returns the expiry of a stream that has been idle for a number
// of seconds, which is at most MaxTTL.
func ExpireAfter(seconds uint64) Expiry { return Expiry{sliding, 1000 * seconds} }

// ExpireAt returns the expiry at a time, to the millisecond.
func ExpireAt(t time.Time) Expiry { return Expiry{fixed, millis(t)} }

// TTL returns what ExpireAfter was given, if it made e.
func (e Expiry) TTL() (seconds uint64, ok bool) { return e.value / 1000, e.kind == sliding }

// Time returns what ExpireAt was given, if it made e.
func (e Expiry) Time() (t time.Time, ok bool) {
	return time.UnixMilli(int64(e.value)).UTC(), e.kind == fixed
}

// slack is how long after a recorded use another needs no record. A stream lasts
// that much beyond its TTL, so that it never ends early.
func (e Expiry) slack() uint64 { return min(e.value/10, 60_000) }

// deadline returns the time from which a peer may propose the stream's end.
func (st *state) deadline() uint64 {
	switch {
	case !st.live() || st.expiry.kind == never:
		return math.MaxUint64
	case st.expiry.kind == fixed:
		return st.expiry.value
	default:
		return st.used + st.expiry.value + st.expiry.slack()
	}
}

func (st *state) needsRenewal(now uint64) bool {
	return st.live() && st.expiry.kind == sliding && now > st.used+st.expiry.slack()
}

// expireIfDue is the only place where a clock ends a stream. The record is as
// conditional as any, so it loses to a renewal that this peer has not seen, and
// nobody is told before it has committed.
func (d *draft) expireIfDue() {
	if d.now >= d.deadline() {
		d.add(record{kind: kindEnd})
	}
}

func (d *draft) renew() {
	if d.needsRenewal(d.now) {
		d.add(record{kind: kindRenew, time: d.now})
	}
}

// useTime returns the time for a record that counts as a use.
func (d *draft) useTime() uint64 {
	if d.expiry.kind != sliding {
		return 0
	}
	return d.now
}
