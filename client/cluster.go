package client

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Group is the set of peers that hold the documents in one part of the hash
// space.
type Group struct {
	// Prefix is that part, as the leading binary digits of the SHA-256 of a
	// name. It is empty if the group holds every document.
	Prefix string `json:"prefix"`
	// Responsible is the peer that orders the group's updates. It is empty
	// while there is none.
	Responsible string   `json:"responsible"`
	Members     []Member `json:"members"`
	// [Client.Locate] also gives the policy that chooses the members, and for each
	// member's peer the reason why it is one. The reasons are for people to read.
	Placement string            `json:"placement,omitempty"`
	Reasons   map[string]string `json:"reasons,omitempty"`
}

// Member is one holder in a [Group].
type Member struct {
	Peer string `json:"peer"`
	// Voter says that the member counts towards a majority.
	Voter bool `json:"voter"`
}

// Status is one peer's view of itself.
type Status struct {
	Peer    string `json:"peer"`
	Cluster string `json:"cluster"`
	Version string `json:"version"`
	// Addresses are the multiaddrs at which other peers join this one.
	Addresses []string `json:"addresses"`
	// Groups are those of which the peer is a member.
	Groups []Group `json:"groups"`
}

// Locate returns the group that holds the named document, or would hold it.
func (c *Client) Locate(ctx context.Context, name string) (Group, error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpLocate, Name: name})
	if err != nil {
		return Group{}, err
	}
	if res.Group == nil {
		return Group{}, errorf(api.Internal, "the peer's answer holds no group; see the peer's log")
	}
	return groupOf(*res.Group), nil
}

// Status describes the peer that the client is using, and needs no majority. To
// ask a certain peer, use a client that has only its address.
func (c *Client) Status(ctx context.Context) (Status, error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpStatus})
	if err != nil {
		return Status{}, err
	}
	s := res.Status
	if s == nil {
		return Status{}, errorf(api.Internal, "the peer's answer holds no status; see the peer's log")
	}
	// No slice is nil, so that JSON shows [] as the HTTP API does.
	status := Status{
		Peer: s.Peer, Cluster: s.Cluster, Version: s.Version,
		Addresses: append([]string{}, s.Addresses...),
		Groups:    make([]Group, len(s.Groups)),
	}
	for i, g := range s.Groups {
		status.Groups[i] = groupOf(g)
	}
	return status, nil
}

func groupOf(g api.Group) Group {
	members := make([]Member, len(g.Members))
	for i, m := range g.Members {
		members[i] = Member(m)
	}
	return Group{Prefix: g.Prefix, Responsible: g.Responsible, Members: members, Placement: g.Placement, Reasons: g.Reasons}
}

// Leave makes the client's peer hand over every replica and stop. It takes as
// long as copying those does, and ending ctx calls it off. The client must have
// exactly one address, and does not retry.
func (c *Client) Leave(ctx context.Context) error {
	if len(c.endpoints) != 1 {
		return errorf(api.Invalid, "there are %d addresses; give only that of the peer that is to leave", len(c.endpoints))
	}
	// This connects as any call does, with its retries and explanations.
	if _, err := c.Status(ctx); err != nil {
		return err
	}
	conn, err := c.connect(ctx, c.endpoint(), c.window)
	if err == nil {
		op := conn.start(&api.Request{Op: api.OpLeave})
		_, err = conn.next(ctx, op, math.MaxInt64)
		conn.finish(op)
	}
	if _, answered := errors.AsType[*api.Error](err); answered {
		return fromAPI(err)
	}
	if err != nil {
		return &Error{
			Code: string(api.Unavailable), interrupt: c.interrupted(ctx),
			Detail: fmt.Sprintf("the peer did not say that it has left (%v); if it is still running, ask again", err),
		}
	}
	return nil
}
