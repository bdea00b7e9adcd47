package simulation

import (
	"math"
	"math/rand/v2"
	"time"
)

// dice is a source of choices. Each part of a run has its own, so that what one
// part draws does not shift another's.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0x6374726d))} }

func (d dice) fork() dice { return newDice(d.Uint64()) }

func (d dice) chance(p float64) bool { return d.Float64() < p }

// upTo draws evenly from 0 to most.
func (d dice) upTo(most time.Duration) time.Duration { return time.Duration(d.Int64N(int64(most) + 1)) }

// between makes each order of magnitude as likely as any other.
func (d dice) between(least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), d.Float64())).Round(10 * time.Microsecond)
}

// oneOf picks an option. One that is listed twice is twice as likely.
func oneOf[T any](d dice, options ...T) T { return options[d.IntN(len(options))] }

// someOf picks n options, and may pick one again.
func someOf[T any](d dice, n int, options []T) (picked []T) {
	for range n {
		picked = append(picked, oneOf(d, options...))
	}
	return picked
}

// subset keeps each option with the given chance.
func subset[T any](d dice, p float64, options []T) (kept []T) {
	for _, option := range options {
		if d.chance(p) {
			kept = append(kept, option)
		}
	}
	return kept
}
