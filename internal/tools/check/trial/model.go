package trial

import (
	"fmt"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
)

var model = porcupine.Model{
	Init:              func() any { return head{} },
	Step:              func(state, input, _ any) (bool, any) { return input.(*step).take(state.(head)) },
	DescribeOperation: func(input, _ any) string { return input.(*step).String() },
	DescribeState:     func(state any) string { return fmt.Sprintf("%+v", state) },
}

// head is the model of a document, written from docs/api.md. It needs no
// patches, because the other checks hold every patch that anyone saw against the
// one log: a base and a timestamp stand for exactly one content.
type head struct {
	exists bool
	// base is the timestamp at the last delete. base ≤ trimmed ≤ latest.
	base, trimmed, latest uint64
	// snapshot has no data if there is none.
	snapshot Patch
}

// result is the part of a reply that a head decides.
type result struct {
	code                            api.Code
	first, last, timestamp, trimmed uint64
	snapshot                        string
	// deleted marks the row of a deleted document in a listing.
	deleted bool
}

func (r result) String() string {
	text := string(r.code)
	switch {
	case r.first > 0:
		return fmt.Sprintf("%d–%d", r.first, r.last)
	case r.last > 0:
		return fmt.Sprint("trimmed to ", r.last)
	case r.deleted:
		return fmt.Sprint("deleted at ", r.timestamp)
	case r.snapshot != "":
		return fmt.Sprint(r.snapshot, " at ", r.timestamp)
	case r == result{}:
		return "ok"
	case r.code == "":
		text = fmt.Sprint(r.timestamp)
	case r.timestamp > 0:
		text += fmt.Sprint(" at ", r.timestamp)
	}
	if r.trimmed > 0 {
		text += fmt.Sprint(", trimmed to ", r.trimmed)
	}
	return text
}

// answer returns what a document of the given type must say to a request that is
// no retry, and what becomes of it.
func (h head) answer(kind api.Type, req Request) (result, head) {
	switch {
	case req.Op == api.OpUpdate:
		return h.update(kind, req)
	case req.Op == api.OpSeed:
		return h.seed(req)
	case req.Op == api.OpList:
		return h.row(req), h
	case !h.exists:
		return result{code: api.NotFound}, h
	case kind != api.Log && (req.Op == api.OpPutSnapshot || req.Op == api.OpGetSnapshot):
		return result{code: api.WrongType}, h
	case req.Through > h.latest, req.At != nil && *req.At > h.latest:
		return result{code: api.Invalid}, h
	case req.Op == api.OpTrim:
		h.trimmed = max(h.trimmed, req.Through)
		return result{last: h.trimmed}, h
	case req.Op == api.OpDelete:
		return result{}, deletedAt(h.latest)
	case req.Op == api.OpPutSnapshot:
		return h.putSnapshot(Patch{*req.At, req.Data})
	default:
		return h.read(req), h
	}
}

func deletedAt(timestamp uint64) head {
	return head{base: timestamp, trimmed: timestamp, latest: timestamp}
}

func (h head) conflict() (result, head) { return result{code: api.Conflict, timestamp: h.latest}, h }

func (h head) update(kind api.Type, req Request) (result, head) {
	switch {
	case h.exists && req.Type != kind:
		return result{code: api.WrongType}, h
	case req.Expect != nil && *req.Expect != h.latest:
		return h.conflict()
	}
	first := h.latest + 1
	h.exists, h.latest = true, h.latest+uint64(len(req.Patches))
	return result{first: first, last: h.latest}, h
}

func (h head) seed(req Request) (result, head) {
	switch {
	case h.latest > 0:
		return h.conflict()
	case req.Type == "":
		return result{last: req.Through}, deletedAt(req.Through)
	default:
		return result{last: req.Through}, head{exists: true, trimmed: req.Through, latest: req.Through}
	}
}

func (h head) putSnapshot(snapshot Patch) (result, head) {
	switch {
	case h.base > 0 && snapshot.Timestamp <= h.base: // it is of the deleted document
		return result{code: api.Invalid}, h
	case snapshot.Timestamp < h.snapshot.Timestamp:
		return h.conflict()
	}
	h.snapshot = snapshot
	return result{}, h
}

func (h head) read(req Request) result {
	switch {
	case req.Op == api.OpGetSnapshot && h.snapshot.Data == "":
		return result{code: api.NotFound}
	case req.Op == api.OpGetSnapshot:
		return result{timestamp: h.snapshot.Timestamp, snapshot: h.snapshot.Data}
	case req.Op == api.OpPatches && req.After < h.trimmed, req.At != nil && *req.At < h.trimmed:
		return result{code: api.Trimmed, trimmed: h.trimmed}
	case req.Op == api.OpPatches:
		return result{timestamp: h.latest}
	case req.At != nil:
		return result{timestamp: *req.At, trimmed: h.trimmed}
	default:
		return result{timestamp: h.latest, trimmed: h.trimmed}
	}
}

func (h head) row(req Request) result {
	if h.exists || req.Deleted && h.latest > 0 {
		return result{timestamp: h.latest, deleted: !h.exists}
	}
	return result{code: api.NotFound}
}

// rowResult is what a listing says of a document, whose row may be nil.
func rowResult(row *api.Doc) result {
	if row == nil {
		return result{code: api.NotFound}
	}
	return result{timestamp: row.Timestamp, deleted: row.Type == ""}
}
