package update

import (
	"errors"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
)

// An update is encoded as two lists, each after its length:
//
//	for each client:  number of structs, client, first clock, structs…
//	for each client:  client, number of deletions, (clock, length)…

// ErrNoRoom says that Decode was refused the memory that it needs.
var ErrNoRoom = errors.New("there is no memory to decode the update")

// reserveStep is how much memory Decode takes between two requests for it.
const reserveStep = 32 << 10

// Decode checks data and returns the update, which aliases it. Any error but
// ErrNoRoom says why data is not an update that Yjs could apply.
//
// Crafted input can decode to many times its length, so Decode passes reserve
// the total that it holds, data included, as that grows and at the end.
func Decode(data []byte, reserve func(total int) bool) (*Update, error) {
	d := decoder{Reader: lib0.Reader{Rest: data}, reserve: reserve, held: len(data)}
	u := new(Update)
	for n := d.Count(); n > 0 && d.Err == nil; n-- {
		count, client := d.Count(), d.Uint()
		u.change(client, func(t *track) *track { return d.structs(t, client, count) })
	}
	for n := d.Count(); n > 0 && d.Err == nil; n-- {
		u.change(d.Uint(), d.deletions)
	}
	if err := d.End(); err != nil {
		return nil, err
	}
	if !reserve(d.held) {
		return nil, ErrNoRoom
	}
	for client := range u.tracks {
		u.change(client, func(t *track) *track {
			t.deleted = normalize(t.deleted)
			return t
		})
	}
	return u, nil
}

type decoder struct {
	lib0.Reader
	reserve          func(int) bool
	held, unreserved int
}

func (d *decoder) hold(n int) {
	d.held += n
	if d.unreserved += n; d.unreserved >= reserveStep {
		if d.unreserved = 0; !d.reserve(d.held) {
			d.Failf("%w", ErrNoRoom)
		}
	}
}

func (d *decoder) structs(t *track, client uint64, count int) *track {
	d.hold(trackSize)
	if len(t.runs) > 0 { // Yjs would drop the earlier list
		d.Failf("client %d has two lists of structs", client)
	}
	clock, start := d.Uint(), d.Rest
	open := run{span: span{clock, clock}}
	for ; count > 0 && d.Err == nil; count-- {
		it := readItem(&d.Reader, id{client, open.end})
		if it.kind != kindSkip {
			open.end, open.count, open.data = it.end(), open.count+1, d.Since(start)
			continue
		}
		d.keep(t, open)
		open, start = run{span: span{it.end(), it.end()}}, d.Rest
	}
	d.keep(t, open)
	return t
}

func (d *decoder) keep(t *track, r run) {
	if r.count > 0 {
		d.hold(runSize)
		t.addRun(r)
	}
}

func (d *decoder) deletions(t *track) *track {
	d.hold(trackSize)
	for n := d.Count(); n > 0 && d.Err == nil; n-- {
		d.hold(spanSize)
		clock, length := d.Uint(), d.Uint()
		if length == 0 {
			d.Failf("a deletion is empty")
		}
		if clock+length > lib0.MaxUint {
			d.Failf("a clock exceeds 53 bits")
		}
		t.deleted = append(t.deleted, span{clock, clock + length})
	}
	return t
}

// Encode returns u in new memory.
func (u *Update) Encode() []byte {
	clients := u.clients(func(t *track) bool { return len(t.runs) > 0 })
	dst := lib0.AppendUint(make([]byte, 0, u.Size()), uint64(len(clients)))
	for _, client := range clients {
		dst = appendStructs(dst, client, u.tracks[client].runs)
	}
	clients = u.clients(func(t *track) bool { return len(t.deleted) > 0 })
	dst = lib0.AppendUint(dst, uint64(len(clients)))
	for _, client := range clients {
		deleted := u.tracks[client].deleted
		dst = lib0.AppendUint(lib0.AppendUint(dst, client), uint64(len(deleted)))
		for _, s := range deleted {
			dst = lib0.AppendUint(lib0.AppendUint(dst, s.start), s.end-s.start)
		}
	}
	return dst
}

func appendStructs(dst []byte, client uint64, runs []run) []byte {
	gapBefore := func(i int) uint64 {
		if i == 0 {
			return 0
		}
		return runs[i].start - runs[i-1].end
	}
	count := uint64(0)
	for i, r := range runs {
		count += uint64(r.count) + min(gapBefore(i), 1)
	}
	dst = lib0.AppendUint(lib0.AppendUint(lib0.AppendUint(dst, count), client), runs[0].start)
	for i, r := range runs {
		if skip := (item{kind: kindSkip, length: gapBefore(i)}); skip.length > 0 {
			dst = skip.append(dst)
		}
		dst = append(dst, r.data...)
	}
	return dst
}
