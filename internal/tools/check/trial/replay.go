package trial

import (
	"encoding/json"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
)

// replay works out a document's contents from its log. It shares no code with
// the peers, whose results it judges.
type replay struct {
	kind api.Type
	log  []Patch
	// lives has what has been replayed so far from each base: the timestamp of
	// a delete, or 0.
	lives map[uint64]*life
}

// life is the contents of a document from one start.
type life struct {
	start uint64
	// digests begin with that of the start.
	digests []string
	// content is the last of them, or nil after a patch that does not apply.
	content content
}

type content interface {
	apply(patch string) (ok bool)
	String() string
}

func newReplay(kind api.Type, log []Patch, seed *write) *replay {
	r := &replay{kind: kind, log: log, lives: map[uint64]*life{}}
	if seed != nil {
		r.lives[0] = r.begin(seed.Through, seed.Data)
	}
	return r
}

func (r *replay) begin(start uint64, initial string) *life {
	var c content = noContent{}
	switch r.kind {
	case api.Text:
		c = new(text([]rune(initial)))
	case api.JSON:
		c = newJSON(initial)
	default:
	}
	return &life{start: start, digests: []string{digest(c.String())}, content: c}
}

// gives reports whether the patches from base to timestamp give the digest.
func (r *replay) gives(base, timestamp uint64, digest string) bool {
	got, ok := r.digestAt(base, timestamp)
	return ok && got == digest
}

func (r *replay) digestAt(base, timestamp uint64) (string, bool) {
	l := r.lives[base]
	if l == nil {
		l = r.begin(base, "")
		r.lives[base] = l
	}
	if timestamp < l.start || timestamp > uint64(len(r.log)) {
		return "", false
	}
	for next := l.start + uint64(len(l.digests)); next <= timestamp; next++ {
		if l.content == nil || !l.content.apply(r.log[next-1].Data) {
			l.content = nil
			return "", false
		}
		l.digests = append(l.digests, digest(l.content.String()))
	}
	return l.digests[timestamp-l.start], true
}

// contentDigest sums up a content as a peer gave it. The order of an object's
// members does not count.
func contentDigest(kind api.Type, content string) string {
	if kind == api.JSON {
		if value := new(jsonValue); json.Unmarshal([]byte(content), &value.root) == nil {
			content = value.String()
		}
	}
	return digest(content)
}

type noContent struct{}

func (noContent) apply(string) bool { return true }
func (noContent) String() string    { return "" }

type text []rune

func (t *text) String() string { return string(*t) }

func (t *text) apply(patch string) bool {
	var splices [][3]any
	if json.Unmarshal([]byte(patch), &splices) != nil {
		return false
	}
	for _, s := range splices {
		at, ok1 := s[0].(float64)
		deleted, ok2 := s[1].(float64)
		inserted, ok3 := s[2].(string)
		if !ok1 || !ok2 || !ok3 || at < 0 || deleted < 0 || at+deleted > float64(len(*t)) {
			return false
		}
		*t = slices.Replace(*t, int(at), int(at+deleted), []rune(inserted)...)
	}
	return true
}
