package client

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Recovery describes a group that has lost its majority, and what it could be
// revived from.
type Recovery struct {
	Prefix string `json:"prefix"`
	// Lost are the voters that are out of reach or have no replica.
	Lost []string `json:"lost"`
	// Survivors hold a replica. Keeper is the most up to date of them, or
	// empty if there is none.
	Survivors []string `json:"survivors"`
	Keeper    string   `json:"keeper"`
}

// LostGroups returns the groups that have no majority within reach, in the
// order in which to recover them.
func (c *Client) LostGroups(ctx context.Context) ([]Recovery, error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpLostGroups})
	if err != nil {
		return nil, err
	}
	list := make([]Recovery, len(res.Recoveries))
	for i, r := range res.Recoveries {
		list[i] = Recovery(r)
	}
	return list, nil
}

// Recover revives a group from its keeper's replica alone. Acknowledged updates
// that only the lost members had are gone, and their timestamps will be issued
// again. Other lost groups that the same replica covers are revived with it.
// It fails with [ErrConflict] if [Client.LostGroups] would no longer
// name that keeper for that group.
func (c *Client) Recover(ctx context.Context, r Recovery) error {
	_, err := c.do(ctx, &api.Request{Op: api.OpRecover, Prefix: r.Prefix, Keeper: r.Keeper})
	return err
}
