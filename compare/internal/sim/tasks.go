package sim

import (
	"iter"
	"slices"
	"time"
)

// class says under which heading a task's messages are counted.
type class uint8

const (
	background class = iota
	foreground
	overlay
)

// event either calls do, or resumes a task that is still in the same wait.
type event struct {
	at   time.Duration
	seq  uint64
	do   func()
	wake waker
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.seq < other.seq
}

// owner is a peer, or the experiment, as the owner of tasks.
type owner struct {
	// life counts the times that its tasks were all ended.
	life  uint64
	tasks []*task
}

// task is a coroutine. Exactly one runs at a time, which is what makes blocking
// code deterministic. A finished one is kept for the next body.
type task struct {
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool

	body  func()
	owner *owner
	place int // in owner.tasks
	class class
	// waits counts the waits that have ended, so that a late waker does nothing.
	waits  uint64
	killed bool
}

// waker ends one wait of one task.
type waker struct {
	task *task
	wait uint64
}

// unwind is the panic that ends the task of a peer that has gone offline.
type unwind struct{}

// scheduler is the clock, the queue of events and the tasks.
type scheduler struct {
	now     time.Duration
	seq     uint64
	heap    []event
	ready   []event // due now, in order; most events are, and skip the heap
	next    int     // in ready
	current *task
	idle    []*task
}

func (s *scheduler) after(d time.Duration, do func()) { s.push(d, event{do: do}) }

func (s *scheduler) wakeAfter(d time.Duration, w waker) { s.push(d, event{wake: w}) }

func (s *scheduler) push(d time.Duration, e event) {
	if d <= 0 {
		s.ready = append(s.ready, e)
		return
	}
	s.seq++
	e.at, e.seq = s.now+d, s.seq
	i := len(s.heap)
	s.heap = append(s.heap, e)
	for ; i > 0 && e.before(&s.heap[(i-1)/2]); i = (i - 1) / 2 {
		s.heap[i] = s.heap[(i-1)/2]
	}
	s.heap[i] = e
}

func (s *scheduler) pop() event {
	n := len(s.heap) - 1
	first, last := s.heap[0], s.heap[n]
	i := 0
	for child := 1; child < n; i, child = child, 2*child+1 {
		if child+1 < n && s.heap[child+1].before(&s.heap[child]) {
			child++
		}
		if !s.heap[child].before(&last) {
			break
		}
		s.heap[i] = s.heap[child]
	}
	s.heap[i] = last
	s.heap[n] = event{}
	s.heap = s.heap[:n]
	return first
}

// step handles one event, and reports whether there was one.
func (s *scheduler) step() bool {
	var e event
	switch {
	case s.next < len(s.ready):
		e, s.ready[s.next] = s.ready[s.next], event{}
		if s.next++; s.next == len(s.ready) {
			s.ready, s.next = s.ready[:0], 0
		}
	case len(s.heap) > 0:
		e = s.pop()
		s.now = e.at
	default:
		return false
	}
	if e.do != nil {
		e.do()
	} else if e.wake.task.waits == e.wake.wait {
		s.run(e.wake.task)
	}
	return true
}

func (s *scheduler) run(t *task) {
	outer := s.current
	s.current = t
	t.waits++
	t.resume()
	s.current = outer
}

// spawn queues a task. It never starts if its owner's tasks are ended first.
func (s *scheduler) spawn(o *owner, c class, body func()) {
	life := o.life
	s.after(0, func() {
		if o.life == life {
			s.start(o, c, body)
		}
	})
}

// start runs a new task until it first blocks.
func (s *scheduler) start(o *owner, c class, body func()) {
	var t *task
	if n := len(s.idle); n > 0 {
		t, s.idle = s.idle[n-1], s.idle[:n-1]
	} else {
		t = &task{}
		t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
			t.yield = yield
			for more := true; more; more = yield(struct{}{}) {
				t.perform()
				s.idle = append(s.idle, t)
			}
		})
	}
	t.body, t.owner, t.place, t.class, t.killed = body, o, len(o.tasks), c, false
	o.tasks = append(o.tasks, t)
	s.run(t)
}

func (t *task) perform() {
	defer func() {
		tasks := t.owner.tasks
		last := tasks[len(tasks)-1]
		tasks[t.place], last.place = last, t.place
		t.owner.tasks, t.body = tasks[:len(tasks)-1], nil
		if t.killed {
			if r := recover(); r != nil && r != (unwind{}) {
				panic(r)
			}
		}
	}()
	t.body()
}

// waker returns what ends the running task's next wait.
func (s *scheduler) waker() waker { return waker{s.current, s.current.waits} }

func (s *scheduler) block() {
	if t := s.current; t.killed || !t.yield(struct{}{}) || t.killed {
		panic(unwind{})
	}
}

// kill unwinds an owner's tasks. The running task must not be one of them.
func (s *scheduler) kill(o *owner) {
	for _, t := range slices.Clone(o.tasks) {
		t.killed = true
		s.run(t)
	}
	o.life++
}

// Now returns the simulated time.
func (s *scheduler) Now() time.Duration { return s.now }

// Sleep blocks the running task for d.
func (s *scheduler) Sleep(d time.Duration) {
	s.wakeAfter(d, s.waker())
	s.block()
}

// Go starts a task with the owner and the class of the running one.
func (s *scheduler) Go(body func()) { s.spawn(s.current.owner, s.current.class, body) }

// Parallel is Go for n tasks, and waits for them.
func (s *scheduler) Parallel(n int, body func(i int)) {
	if n <= 0 {
		return
	}
	left, parent := n, s.waker()
	for i := range n {
		s.Go(func() {
			body(i)
			if left--; left == 0 {
				s.wakeAfter(0, parent)
			}
		})
	}
	s.block()
}

type signal struct {
	*scheduler
	fired   bool
	waiting []waker
}

func (g *signal) Fire() {
	g.fired = true
	for _, w := range g.waiting {
		g.wakeAfter(0, w)
	}
	g.waiting = nil
}

func (g *signal) Wait(timeout time.Duration) bool {
	if !g.fired {
		g.waiting = slices.DeleteFunc(g.waiting, func(w waker) bool { return w.task.waits != w.wait })
		g.waiting = append(g.waiting, g.waker())
		// A century is for ever, and cannot overflow the clock.
		g.Sleep(min(timeout, 100*365*24*time.Hour))
	}
	return g.fired
}
