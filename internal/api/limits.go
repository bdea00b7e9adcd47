package api

import (
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Limits on what a requester may send. MaxContent and MaxDepth are judged by
// every holder as it applies a patch, so they are part of the storage format.
const (
	MaxName    = 512
	MaxKey     = 256
	MaxUpdate  = 16 << 20
	MaxBatch   = 10_000
	MaxContent = 64 << 20
	MaxDepth   = 200
	MaxSignal  = 64 << 10
)

// maxSeed keeps timestamps exact in JSON, and far from overflowing.
const maxSeed = 1 << 52

// Bounds on a page of patches or of a listing. A page of patches ends with the
// patch that takes it to PageBytes.
const (
	DefaultPage = 1_000
	MaxPage     = 10_000
	PageBytes   = 1 << 20
)

const (
	// FailoverWait is how long a peer tries to reach a group for a request.
	FailoverWait = 5 * time.Second
	// WatchPatience is how long a watch outlasts a group that is out of reach.
	WatchPatience = 10 * time.Second
)

// CheckName returns an Invalid error unless name can name a document.
func CheckName(name string) error {
	switch name {
	case "":
		return Errorf(Invalid, "the document name is empty; give 1 to %d bytes of UTF-8", MaxName)
	case ".", "..":
		return Errorf(Invalid, "%q cannot name a document, because URLs give it another meaning; choose another name", name)
	default:
		return checkText("document name", name, MaxName)
	}
}

func checkText(what, s string, limit int) error {
	switch {
	case len(s) > limit:
		return Errorf(Invalid, "the %s has %d bytes; shorten it to %d or fewer", what, len(s), limit)
	case !utf8.ValidString(s):
		return Errorf(Invalid, "the %s %q is not UTF-8; encode it as UTF-8", what, s)
	case strings.ContainsFunc(s, unicode.IsControl):
		return Errorf(Invalid, "the %s %q holds a control character; remove it", what, s)
	default:
		return nil
	}
}

// Check refuses a request that no state of the cluster could make valid.
func (r *Request) Check() error {
	switch r.Op {
	case OpStatus, OpCluster, OpLeave, OpLostGroups, OpRecover:
		return nil
	case OpList:
		if err := checkText("prefix", r.Prefix, MaxName); err != nil {
			return err
		}
	case OpUpdate, OpResolve, OpPutSnapshot, OpTrim, OpDelete, OpSeed, OpGet, OpPatches, OpGetSnapshot, OpWatch, OpSignal, OpLocate:
		if err := CheckName(r.Name); err != nil {
			return err
		}
	default:
		return Errorf(Invalid, "there is no operation %q; see docs/websocket.md", r.Op)
	}
	if err := checkText("key", r.Key, MaxKey); err != nil {
		return err
	}
	switch {
	case r.Limit < 0:
		return Errorf(Invalid, "limit is %d; give a positive number", r.Limit)
	case r.Type != "" && r.Type != Log && r.Type != Text && r.Type != JSON:
		return Errorf(Invalid, "there is no document type %q; use log, text or json", r.Type)
	case r.Op == OpSeed && (r.Through == 0 || r.Through > maxSeed):
		return Errorf(Invalid, "a seed needs \"through\", from 1 to %d; a document that starts at 0 needs no seed", uint64(maxSeed))
	case r.Op == OpSeed && r.Type == "" && len(r.Data) > 0:
		return Errorf(Invalid, "content needs a type; give text or json")
	case r.Op == OpUpdate:
		return r.checkUpdate()
	case r.Op == OpResolve && r.Key == "":
		return Errorf(Invalid, "resolve needs the key of the update")
	case r.Op == OpPutSnapshot && r.At == nil:
		return Errorf(Invalid, "a snapshot needs \"at\", the timestamp of the last patch that it covers")
	case r.Op == OpSignal && len(r.Data) == 0:
		return Errorf(Invalid, "the signal is empty; a signal has at least one byte")
	case r.Op == OpSignal && len(r.Data) > MaxSignal:
		return Errorf(TooLarge, "the signal has %d bytes and the limit is %d; send it as a patch", len(r.Data), MaxSignal)
	case len(r.Data) > MaxContent:
		return Errorf(TooLarge, "the snapshot or content has %d bytes and the limit is %d; split the document", len(r.Data), MaxContent)
	default:
		return nil
	}
}

func (r *Request) checkUpdate() error {
	if len(r.Patches) == 0 {
		return Errorf(Invalid, "the update holds no patch; send at least one")
	}
	if len(r.Patches) > MaxBatch {
		return Errorf(TooLarge, "the batch has %d patches and the limit is %d; send several batches", len(r.Patches), MaxBatch)
	}
	size := 0
	for i, p := range r.Patches {
		if len(p) == 0 {
			return Errorf(Invalid, "patch %d of the update is empty; a patch has at least one byte", i+1)
		}
		size += len(p)
	}
	if size > MaxUpdate {
		return Errorf(TooLarge, "the update has %d bytes and the limit is %d; send several updates", size, MaxUpdate)
	}
	return nil
}

// PageLimit returns the number of rows that a page for r may hold.
func (r *Request) PageLimit() int {
	if r.Limit == 0 {
		return DefaultPage
	}
	return min(r.Limit, MaxPage)
}

// Size returns the bytes of payload that r carries.
func (r *Request) Size() int {
	n := len(r.Data)
	for _, p := range r.Patches {
		n += len(p)
	}
	return n
}
