package yjs

import (
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/update"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// maxOvertaken bounds how often in a row a trim may overtake a room's watch.
const maxOvertaken = 10

var (
	errOvertaken = api.Errorf(api.Unavailable, "the room's log is trimmed faster than this peer can read it; connect again")
	errHole      = api.Errorf(api.Unavailable, "patches of the room were trimmed without a snapshot; connect again")
	errWrongType = api.Errorf(api.WrongType, "the name is that of a text or json document, and a Yjs room needs a log; use another name")
	errProbed    = errors.New("the watch has begun")
)

// follow keeps the room up with its log, and returns why it cannot go on.
func (r *room) follow() error {
	var trimmed uint64
	for overtaken := 0; overtaken < maxOvertaken; overtaken++ {
		if err := r.leap(trimmed); err != nil {
			return err
		}
		req, begun := r.watchRequest(), false
		req.Signals, req.Limit = true, api.MaxPage
		var latest uint64
		err := r.cfg.Service.Watch(r.ctx, req, api.Watcher{Deliver: func(page *api.Response) error {
			if begun {
				return r.take(page, latest)
			}
			begun, latest, overtaken = true, page.Timestamp, 0
			err := r.take(page, latest)
			if err == nil {
				r.query()
			}
			return err
		}})
		if api.CodeOf(err) != api.Trimmed {
			return orDeleted(err)
		}
		trimmed = api.AsError(err).Trimmed
	}
	return errOvertaken
}

func (r *room) watchRequest() *api.Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return &api.Request{Op: api.OpWatch, Name: r.name, After: r.at, Seen: r.seen}
}

func orDeleted(watchErr error) error {
	if api.CodeOf(watchErr) == api.NotFound {
		return errDeleted
	}
	return watchErr
}

// leap takes the room past a trim mark, by way of the snapshot. A compaction
// stores that before it trims, so the snapshot is read after the mark.
func (r *room) leap(trimmed uint64) error {
	snapshot, err := r.cfg.Service.Do(r.ctx, &api.Request{Op: api.OpGetSnapshot, Name: r.name})
	switch api.CodeOf(err) {
	case "", api.NotFound:
	case api.WrongType:
		return errWrongType
	default:
		return err
	}
	if err := r.checkNotDeleted(); err != nil {
		return err
	}
	if snapshot != nil {
		if err := r.load(snapshot); err != nil {
			return err
		}
	}

	// No snapshot covers a mark that a delete left, and a backup does not tell
	// that from a trim by hand. Either way the room goes on from what there is.
	// Its state vector claims no more, so clients upload whatever was lost, but
	// only as they connect.
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.at < trimmed && r.loaded && r.seen {
		return errHole
	}
	r.at = max(r.at, trimmed)
	return nil
}

// checkNotDeleted makes sure that a snapshot which was read before the call is
// of the document that the room holds, and not of a later one under its name.
func (r *room) checkNotDeleted() error {
	req := r.watchRequest()
	if req.Limit = 1; !req.Seen {
		return nil
	}
	err := r.cfg.Service.Watch(r.ctx, req, api.Watcher{Deliver: func(*api.Response) error { return errProbed }})
	if errors.Is(err, errProbed) || api.CodeOf(err) == api.Trimmed {
		return nil
	}
	return orDeleted(err)
}

func (r *room) load(snapshot *api.Response) error {
	decoding := r.cfg.Held()
	defer decoding.Resize(0)
	whole, err := update.Decode(snapshot.Data, decoding.Resize)
	if err != nil {
		return foreign("the snapshot", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.at, r.seen = max(r.at, snapshot.Timestamp), true
	r.tail.restart(r.at, whole.Size())
	return r.absorb(whole)
}

// take applies a page of the watch. latest was the log's timestamp as it began.
func (r *room) take(page *api.Response, latest uint64) error {
	if page.Type != "" && page.Type != api.Log {
		return errWrongType
	}
	for _, signal := range page.Signals {
		r.hear(signal)
	}
	decoding := r.cfg.Held()
	defer decoding.Resize(0)
	var all update.Update
	for i, patch := range page.Patches {
		u, err := update.Decode(patch, decoding.Resize)
		if err != nil {
			// Skipping it would let the next compaction destroy someone's data.
			return foreign(fmt.Sprint("patch ", page.First+uint64(i)), err)
		}
		all.Add(u)
	}

	defer r.advanced.Fire()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.at += uint64(len(page.Patches))
	r.seen = r.seen || page.Seen
	r.loaded = r.loaded || r.at >= latest
	if r.tail.extend(page, r.at); r.tail.due() {
		notify.Poke(r.compactions)
	}
	return r.absorb(&all)
}

func foreign(what string, err error) error {
	if errors.Is(err, update.ErrNoRoom) {
		return errNoMemory
	}
	return api.Errorf(api.BadPatch, "%s of the document is not a Yjs update (%v); use another name", what, err)
}

// absorb adds committed content to the room, and passes on what is new in it.
// The caller holds r.mu.
func (r *room) absorb(u *update.Update) error {
	news := u.Without(&r.doc)
	if len(r.members) > 0 && !news.Empty() {
		r.broadcast(syncMessage(stepUpdate, news.Encode()))
	}
	r.doc.Add(news)
	if bloated := r.doc.Size() > 2*r.tidySize+minTail; (bloated || !r.charge()) && !r.tidy() {
		return errNoMemory
	}
	return nil
}
