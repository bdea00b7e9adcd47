package notify

import "sync"

// Lock is a mutex for a holder that may wait for a disk, a timer or a peer.
// Under testing/synctest the clock stands still while a goroutine waits for a
// sync.Mutex, so such a holder would never finish. The zero Lock is unlocked.
type Lock struct {
	mu    sync.Mutex
	freed sync.Cond
	held  bool
}

// Lock waits until the lock is free, and takes it.
func (l *Lock) Lock() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.freed.L == nil {
		l.freed.L = &l.mu
	}
	for l.held {
		l.freed.Wait()
	}
	l.held = true
}

// Unlock frees the lock.
func (l *Lock) Unlock() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = false
	l.freed.Signal()
}
