package api

// Group describes a replica holder group.
type Group struct {
	// Prefix is the group's part of the hash space, as binary digits.
	Prefix string `codec:"prefix" json:"prefix"`
	// Responsible is empty while the group has no responsible peer.
	Responsible string   `codec:"responsible" json:"responsible"`
	Members     []Member `codec:"members" json:"members"`
	// Locating a name also gives the policy, and for each member's peer the
	// reason why it is one.
	Placement string            `codec:"placement,omitempty" json:"placement,omitempty"`
	Reasons   map[string]string `codec:"reasons,omitempty" json:"reasons,omitempty"`
}

// Member is one holder in a group.
type Member struct {
	Peer  string `codec:"peer" json:"peer"`
	Voter bool   `codec:"voter" json:"voter"`
}

// Status is one peer's view of itself.
type Status struct {
	Peer    string `codec:"peer" json:"peer"`
	Cluster string `codec:"cluster" json:"cluster"`
	Version string `codec:"version" json:"version"`
	// Addresses are the multiaddrs at which other peers join this one.
	Addresses []string `codec:"addresses" json:"addresses"`
	Groups    []Group  `codec:"groups" json:"groups"`
}

// Cluster is all the peers and groups that one peer can find.
type Cluster struct {
	// Peer, Cluster, Version and Addresses are those of the peer that looked.
	Peer      string        `codec:"peer" json:"peer"`
	Cluster   string        `codec:"cluster" json:"cluster"`
	Version   string        `codec:"version" json:"version"`
	Addresses []string      `codec:"addresses" json:"addresses"`
	Peers     []PeerHealth  `codec:"peers" json:"peers"`
	Groups    []GroupHealth `codec:"groups" json:"groups"`
}

// PeerHealth describes a peer. Of one that did not answer, only Peer is known.
type PeerHealth struct {
	Peer      string `codec:"peer" json:"peer"`
	Reachable bool   `codec:"reachable" json:"reachable"`
	Leaving   bool   `codec:"leaving" json:"leaving"`
	URL       string `codec:"url" json:"url"`
	Version   string `codec:"version" json:"version"`
	// Groups is the number of replicas that it holds.
	Groups int `codec:"groups" json:"groups"`
	// UsedBytes is about what they take. The others are as the peer was started.
	UsedBytes     uint64 `codec:"used_bytes,omitempty" json:"used_bytes,omitempty"`
	CapacityBytes uint64 `codec:"capacity_bytes,omitempty" json:"capacity_bytes,omitempty"`
	Zone          string `codec:"zone,omitempty" json:"zone,omitempty"`
	// DiskStuck says that its disk has stopped finishing writes.
	DiskStuck bool `codec:"disk_stuck,omitempty" json:"disk_stuck,omitempty"`
}

// GroupHealth describes a group as its responsible peer sees it. If it has none
// within reach, Responsible is empty and the rest is as last known.
type GroupHealth struct {
	Prefix      string         `codec:"prefix" json:"prefix"`
	Responsible string         `codec:"responsible" json:"responsible"`
	Members     []MemberHealth `codec:"members" json:"members"`
	// Replicas is the number of voters that the group should have, and
	// UnderReplicated says that fewer answer.
	Replicas        int  `codec:"replicas" json:"replicas"`
	UnderReplicated bool `codec:"under_replicated" json:"under_replicated"`
	// Available says that the group can acknowledge updates.
	Available bool   `codec:"available" json:"available"`
	Placement string `codec:"placement,omitempty" json:"placement,omitempty"`
	// Availability is set if the group's size adapts, and there is an estimate.
	Availability *Availability `codec:"availability,omitempty" json:"availability,omitempty"`
}

// Availability is what a group's size is based on.
type Availability struct {
	// Target is the wanted chance of a live majority, and Peers the estimated
	// share of peers that are online.
	Target float64 `codec:"target" json:"target"`
	Peers  float64 `codec:"peers" json:"peers"`
	// Size is the smallest that meets the target, if Met, and else the one that
	// the group settles for. Majority is the best chance up to that size.
	Size     int     `codec:"size" json:"size"`
	Majority float64 `codec:"majority" json:"majority"`
	Met      bool    `codec:"met" json:"met"`
}

// MemberHealth describes a member of a group.
type MemberHealth struct {
	Peer      string `codec:"peer" json:"peer"`
	Voter     bool   `codec:"voter" json:"voter"`
	Suspected bool   `codec:"suspected" json:"suspected"`
	// Lag is the number of committed entries that it is not known to have.
	Lag uint64 `codec:"lag" json:"lag"`
}

// Recovery describes a group that has lost its majority, and what it could be
// revived from.
type Recovery struct {
	Prefix string `codec:"prefix" json:"prefix"`
	// Lost are the voters that are out of reach or have no replica.
	Lost []string `codec:"lost" json:"lost"`
	// Survivors hold a replica. Keeper is the most up to date of them, or
	// empty if there is none.
	Survivors []string `codec:"survivors" json:"survivors"`
	Keeper    string   `codec:"keeper" json:"keeper"`
}

// Hint names the peer at which writes to documents under a prefix would have
// needed no forwarding.
type Hint struct {
	Prefix      string `codec:"prefix"`
	Responsible string `codec:"responsible"`
}
