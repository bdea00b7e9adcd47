package client

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Cluster is all the peers and groups that one peer can find.
type Cluster struct {
	// Peer, Cluster, Version and Addresses are as in that peer's [Status].
	Peer      string   `json:"peer"`
	Cluster   string   `json:"cluster"`
	Version   string   `json:"version"`
	Addresses []string `json:"addresses"`
	// Peers are those that answered, and the members that did not.
	Peers []PeerHealth `json:"peers"`
	// Groups cover the hash space, in order.
	Groups []GroupHealth `json:"groups"`
}

// PeerHealth describes a peer. Of one that did not answer, only Peer is known.
type PeerHealth struct {
	Peer      string `json:"peer"`
	Reachable bool   `json:"reachable"`
	Leaving   bool   `json:"leaving"`
	// URL is the address on which it serves HTTP, if it does.
	URL     string `json:"url"`
	Version string `json:"version"`
	// Groups is the number of replicas that it holds.
	Groups int `json:"groups"`
	// UsedBytes is about what they take. The others are as the peer was started.
	UsedBytes     uint64 `json:"used_bytes,omitempty"`
	CapacityBytes uint64 `json:"capacity_bytes,omitempty"`
	Zone          string `json:"zone,omitempty"`
	// DiskStuck says that its disk has stopped finishing writes.
	DiskStuck bool `json:"disk_stuck,omitempty"`
}

// GroupHealth describes a [Group] as its responsible peer sees it. If it has
// none within reach, Responsible is empty and the members are as last known.
type GroupHealth struct {
	Prefix      string         `json:"prefix"`
	Responsible string         `json:"responsible"`
	Members     []MemberHealth `json:"members"`
	// Replicas is the number of voters that the group should have, and
	// UnderReplicated says that fewer answer.
	Replicas        int  `json:"replicas"`
	UnderReplicated bool `json:"under_replicated"`
	// Available says that the group can acknowledge updates.
	Available bool `json:"available"`
	// Placement is the policy that chooses the members.
	Placement string `json:"placement,omitempty"`
	// Availability is set if the group's size adapts, and there is an estimate.
	Availability *Availability `json:"availability,omitempty"`
}

// Availability is what a group's size is based on.
type Availability struct {
	// Target is the wanted chance of a live majority, and Peers the estimated
	// share of peers that are online.
	Target float64 `json:"target"`
	Peers  float64 `json:"peers"`
	// Size is the smallest that meets the target, if Met, and else the one that
	// the group settles for. Majority is the best chance up to that size.
	Size     int     `json:"size"`
	Majority float64 `json:"majority"`
	Met      bool    `json:"met"`
}

// MemberHealth describes a [Member].
type MemberHealth struct {
	Peer  string `json:"peer"`
	Voter bool   `json:"voter"`
	// Suspected says that the member is not answering.
	Suspected bool `json:"suspected"`
	// Lag is the number of committed entries of the group's log that the
	// member is not known to have. An entry holds one or more updates.
	Lag uint64 `json:"lag"`
}

// Cluster has a peer ask all the others for their health. It needs no majority.
func (c *Client) Cluster(ctx context.Context) (Cluster, error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpCluster})
	if err != nil {
		return Cluster{}, err
	}
	found := res.Cluster
	if found == nil {
		return Cluster{}, errorf(api.Internal, "the peer's answer holds no cluster; see the peer's log")
	}
	cluster := Cluster{Peer: found.Peer, Cluster: found.Cluster, Version: found.Version, Addresses: found.Addresses}
	for _, p := range found.Peers {
		cluster.Peers = append(cluster.Peers, PeerHealth(p))
	}
	for _, g := range found.Groups {
		members := make([]MemberHealth, len(g.Members))
		for i, m := range g.Members {
			members[i] = MemberHealth(m)
		}
		cluster.Groups = append(cluster.Groups, GroupHealth{
			Prefix: g.Prefix, Responsible: g.Responsible, Members: members,
			Replicas: g.Replicas, UnderReplicated: g.UnderReplicated, Available: g.Available,
			Placement: g.Placement, Availability: (*Availability)(g.Availability),
		})
	}
	return cluster, nil
}
