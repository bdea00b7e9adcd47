package update

import (
	"slices"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
)

// What the parts of an Update take in memory beyond their structs. Each is also
// more than the part takes when encoded.
const (
	updateSize = 16
	trackSize  = 160
	runSize    = 48
	spanSize   = 16
)

// run is valid structs of one client with consecutive clocks. They stay
// encoded, which takes a tenth of the memory and can be sent as it is.
type run struct {
	span
	count int
	data  []byte
}

func (r *run) push(it *item) {
	if r.count == 0 {
		r.start = it.clock
	}
	r.end, r.count, r.data = it.end(), r.count+1, it.append(r.data)
}

// cursor decodes a run, in pieces that end where its caller wants.
type cursor struct {
	r    lib0.Reader
	head item // what is left of the struct that was read last
}

func newCursor(client uint64, r run) *cursor {
	return &cursor{r: lib0.Reader{Rest: r.data}, head: item{id: id{client, r.start}}}
}

func (c *cursor) clock() uint64 { return c.head.clock }

// next returns the next struct, or the part of it below limit, which must lie
// after the cursor and within the run.
func (c *cursor) next(limit uint64) item {
	if c.head.length == 0 {
		c.head = readItem(&c.r, c.head.id)
	}
	return c.head.cut(min(c.head.length, limit-c.head.clock))
}

// track is all that an Update has of one client.
type track struct {
	runs []run
	// deleted may name clocks that runs lack.
	deleted []span
	bytes   int // of the runs' data
	// compacted says that compact has nothing to do.
	compacted bool
}

func (t *track) size() int {
	return trackSize + t.bytes + runSize*len(t.runs) + spanSize*len(t.deleted)
}

func (t *track) addRun(r run) {
	t.runs, t.bytes = append(t.runs, r), t.bytes+len(r.data)
}

// reach returns the first clock that the track lacks.
func (t *track) reach() (clock uint64) {
	for _, r := range t.runs {
		if r.start != clock {
			break
		}
		clock = r.end
	}
	return clock
}

// without returns what known lacks of t.
func (t *track) without(client uint64, known *track) *track {
	rest := new(track)
	for _, s := range t.deleted {
		rest.deleted = uncovered(rest.deleted, s, known.deleted)
	}
	var wanted []span
	for _, r := range t.runs {
		wanted = uncovered(wanted[:0], r.span, known.runs)
		if len(wanted) == 1 && wanted[0] == r.span {
			rest.addRun(r)
			continue
		}
		c := newCursor(client, r)
		for _, s := range wanted {
			for c.clock() < s.start {
				c.next(s.start)
			}
			var part run
			for c.clock() < s.end {
				it := c.next(s.end)
				part.push(&it)
			}
			rest.addRun(part)
		}
	}
	return rest
}

// add copies in news, which holds nothing that t has. t must own its data.
func (t *track) add(news *track) {
	var late []run
	for _, r := range news.runs {
		if n := len(t.runs); n > 0 && t.runs[n-1].end == r.start {
			last := &t.runs[n-1]
			last.end, last.count, last.data = r.end, last.count+r.count, append(last.data, r.data...)
			continue
		}
		r.data = slices.Clone(r.data)
		if n := len(t.runs); n > 0 && r.start < t.runs[n-1].start {
			late = append(late, r)
		} else {
			t.runs = append(t.runs, r)
		}
	}
	if late != nil {
		t.runs = merge(t.runs, late)
	}
	t.deleted = unite(t.deleted, news.deleted)
	t.bytes += news.bytes
	t.compacted = false
}

// compact returns t with deleted content dropped, and with every struct joined
// to the one that it continues.
//
// A deleted struct keeps its place, since later ones may name it as an origin.
// A deleted shared type loses its type, so Yjs collects whatever is inside it.
func (t *track) compact(client uint64) *track {
	out := joiner{track: &track{deleted: t.deleted, compacted: true}}
	deleted := t.deleted
	for _, r := range t.runs {
		for c := newCursor(client, r); c.clock() < r.end; {
			for len(deleted) > 0 && deleted[0].end <= c.clock() {
				deleted = deleted[1:]
			}
			limit, gone := r.end, false
			if len(deleted) > 0 {
				if limit = deleted[0].start; limit <= c.clock() {
					limit, gone = deleted[0].end, true
				}
			}
			it := c.next(min(limit, r.end))
			if gone && it.kind != kindGC {
				it.kind, it.body = kindDeleted, nil
			}
			out.add(&it)
		}
	}
	out.endRun()
	return out.track
}

// joiner fills a track with structs that come in order.
type joiner struct {
	track *track
	run   run
	// open is the struct that may yet grow. The joiner owns its body.
	open item
}

func (j *joiner) add(it *item) {
	switch {
	case j.open.length == 0:
	case it.continues(&j.open):
		j.open.length, j.open.body = j.open.length+it.length, append(j.open.body, it.body...)
		return
	case it.clock == j.open.end():
		j.run.push(&j.open)
	default:
		j.endRun()
	}
	body := append(j.open.body[:0], it.body...)
	j.open = *it
	j.open.body = body
}

func (j *joiner) endRun() {
	if j.open.length > 0 {
		j.run.push(&j.open)
		j.track.addRun(j.run)
		j.run, j.open.length = run{}, 0
	}
}
