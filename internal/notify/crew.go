package notify

import (
	"context"
	"sync"
)

// Crew owns goroutines. It is the context that ends when they are to stop, and
// from then on it takes no more.
type Crew struct {
	context.Context
	// Cancel tells the goroutines to stop, and does not wait.
	Cancel context.CancelFunc

	mu sync.Mutex // orders wg.Add before wg.Wait
	wg sync.WaitGroup
}

// NewCrew returns a crew that is cancelled with its parent.
func NewCrew(parent context.Context) *Crew {
	c := &Crew{}
	c.Context, c.Cancel = context.WithCancel(parent)
	return c
}

// Enter counts the caller in until it calls Leave, unless the crew is stopping.
func (c *Crew) Enter() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Err() != nil {
		return false
	}
	c.wg.Add(1)
	return true
}

// Leave ends what Enter began.
func (c *Crew) Leave() { c.wg.Done() }

// Go runs f on a goroutine of the crew, and reports whether it has.
func (c *Crew) Go(f func()) bool {
	if !c.Enter() {
		return false
	}
	go func() {
		defer c.Leave()
		f()
	}()
	return true
}

// Stop cancels the crew and waits for it.
func (c *Crew) Stop() {
	c.mu.Lock()
	c.Cancel()
	c.mu.Unlock()
	c.wg.Wait()
}
