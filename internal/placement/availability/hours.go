package availability

import "time"

// Slots is the number of hours in a day.
const Slots = 24

// Hours is the availability vector of Hassanzadeh-Nazarabadi's Awake (2017,
// chapter 6): for each hour of the day, the chance that a peer is online.
type Hours [Slots]float32

// Steady returns the hours of a peer that is online with one chance all day.
func Steady(p float64) (h Hours) {
	for i := range h {
		h[i] = float32(p)
	}
	return h
}

// Unknown is the chance given to a peer, or an hour, of which nothing is known.
const Unknown = 0.5

// Mean returns the share of the day for which the peer is online.
func (h *Hours) Mean() float64 {
	var sum float64
	for _, p := range h {
		sum += float64(p)
	}
	return sum / Slots
}

// beta is the learning factor that Awake found best.
const beta = 0.5

// Learn returns the entry of an availability table after a peer has told its
// hours. Without an earlier entry, that is what the peer told.
func Learn(known *Hours, told Hours) Hours {
	if known != nil {
		for i := range told {
			told[i] = (1-beta)*known[i] + beta*told[i]
		}
	}
	return told
}

// Uptime is a peer's record of when it was online. Its times are those since a
// midnight, on a clock that goes on while the peer is down.
type Uptime struct {
	// Until is the end of the record, or zero if it is empty.
	Until time.Duration `codec:"until"`
	// Online is the part of Observed for which the peer was up, in hours.
	Online   [Slots]float64 `codec:"online"`
	Observed [Slots]float64 `codec:"observed"`
}

const (
	// memoryDays is about how far back a record reaches. Awake forgets nothing,
	// and would take as long to notice a change as the peer is old.
	memoryDays = 28
	// doubt is the hours of Unknown with which each slot starts, so that a peer
	// that has just joined does not pass for one that never fails.
	doubt = 0.25
)

// Slot returns the hour of a time, in days of the given length.
func Slot(at, day time.Duration) int { return int(at % day / (day / Slots) % Slots) }

// Extend adds the time up to now, for all of which the peer was online or was
// not. A clock that has been set back adds nothing.
func (u *Uptime) Extend(now, day time.Duration, online bool) {
	at, hour := max(u.Until, now-4*memoryDays*day), day/Slots
	for u.Until != 0 && at < now {
		end := min(now, at-at%hour+hour)
		slot, length := Slot(at, day), float64(end-at)/float64(hour)
		kept := 1 - length/memoryDays
		u.Observed[slot] = kept*u.Observed[slot] + length
		if u.Online[slot] *= kept; online {
			u.Online[slot] += length
		}
		at = end
	}
	u.Until = now
}

// Hours returns the peer's availability vector.
func (u *Uptime) Hours() Hours { return u.HoursFrom(Unknown) }

// HoursFrom is Hours with another chance for the hours that the peer has not lived.
func (u *Uptime) HoursFrom(unlived float64) (h Hours) {
	for i := range h {
		h[i] = float32((u.Online[i] + doubt*unlived) / (u.Observed[i] + doubt))
	}
	return h
}
