package placement

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// Profile is what a peer tells of itself with its alive messages. It is shared,
// so it is replaced and never changed.
type Profile struct {
	Zone  string             `codec:"zone,omitempty"`
	Hours availability.Hours `codec:"hours"`
	// Room is the bytes of further replicas that it would take.
	Room uint64 `codec:"room"`
	// Closed says that it has as many groups as it wants, or no room at all.
	Closed bool `codec:"closed,omitempty"`
	// Shed has the anchors of the groups that it asks to replace it. The peer
	// chooses them, or all its groups would leave it at once.
	Shed []keyspace.Point `codec:"shed,omitempty"`
}

// unheard stands in for the profile of a peer that has told none.
var unheard = &Profile{Hours: availability.Steady(availability.Unknown), Room: math.MaxUint64}

func (p Peer) profile() *Profile { return cmp.Or(p.Profile, unheard) }

// Admits reports whether the peer has room for a new replica of the group.
func (p Peer) Admits(g Group) bool { return !p.profile().Closed && p.profile().Room >= g.Bytes }

func (p Peer) sheds(g Group) bool { return slices.Contains(p.profile().Shed, g.Prefix.Anchor) }

// Heard returns what a peer's table holds once another has told its profile.
func Heard(known *Profile, told Profile) *Profile {
	if known != nil {
		told.Hours = availability.Learn(&known.Hours, told.Hours)
	}
	return &told
}

// DefaultMaxGroups is far above what an even spread gives a peer. It is for the
// policies that would put every group on the best few.
const DefaultMaxGroups = 16

// Limits are what a peer's operator has said of it. All may be zero.
type Limits struct {
	Zone      string `codec:"zone,omitempty"`
	Capacity  uint64 `codec:"capacity,omitempty"`
	MaxGroups int    `codec:"max_groups,omitempty"`
}

const maxZone = 64

// CheckZone refuses a label that would be hard to tell from another.
func CheckZone(zone string) error {
	unfit := func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == utf8.RuneError }
	if len(zone) > maxZone || strings.ContainsFunc(zone, unfit) {
		return fmt.Errorf("%.80q cannot be a zone; give up to %d bytes of UTF-8 without spaces", zone, maxZone)
	}
	return nil
}

// Holding is one of a peer's replicas.
type Holding struct {
	Group
	Voter bool
}

// Used returns the bytes of the holdings.
func Used(held []Holding) (bytes uint64) {
	for _, h := range held {
		bytes += h.Bytes
	}
	return bytes
}

// Profile describes a peer whose disk can take so many more bytes, and whose last
// profile shed the given groups.
//
// A peer takes replicas up to nine tenths of its capacity, and sheds them above
// all of it, so that one which has just come does not have to go again.
func (l Limits) Profile(hours availability.Hours, held []Holding, disk uint64, shed []keyspace.Point) *Profile {
	maxGroups, used := cmp.Or(l.MaxGroups, DefaultMaxGroups), Used(held)
	p := &Profile{Zone: l.Zone, Hours: hours, Room: disk}
	var excess uint64
	if l.Capacity > 0 {
		mark := l.Capacity - l.Capacity/10
		p.Room, excess = min(disk, mark-min(mark, used)), used-min(used, l.Capacity)
	}
	p.Closed = p.Room == 0 || len(held) >= maxGroups

	// Those in which it has no vote yet go first. Then come those asked before, as
	// sizes waver and a move takes time, and then the smallest, which are the
	// likeliest to find a place.
	turn := func(h Holding) int { return 2*count(h.Voter) + count(!slices.Contains(shed, h.Prefix.Anchor)) }
	held = slices.Clone(held)
	slices.SortFunc(held, func(a, b Holding) int {
		return cmp.Or(turn(a)-turn(b), cmp.Compare(a.Bytes, b.Bytes), cmp.Compare(a.Prefix.Anchor, b.Prefix.Anchor))
	})
	for i, h := range held {
		// On a full disk every group refuses updates, so none should stay.
		if excess > 0 || disk == 0 || len(held)-i > maxGroups {
			p.Shed, excess = append(p.Shed, h.Prefix.Anchor), excess-min(excess, h.Bytes)
		}
	}
	return p
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}
