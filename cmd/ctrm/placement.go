package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// placementFlags are the flags that init and check share.
type placementFlags struct {
	policy *value[string]
	target *value[float64]
}

func addPlacementFlags(cmd *cobra.Command) placementFlags {
	return placementFlags{
		policy: addChoiceFlag(cmd, "placement", placement.Names[0], "the `POLICY` that chooses each group's members", placement.Names...),
		target: addFlag(cmd, "target-availability", "", "grow and shrink groups to have a live majority with this `CHANCE`, such as 0.999", parseTarget),
	}
}

func parseTarget(text string) (float64, error) {
	if chance, err := strconv.ParseFloat(text, 64); err == nil && chance > 0.5 && chance < 1 {
		return chance, nil
	}
	return 0, errors.New("give a chance above 0.5 and below 1, such as 0.999")
}

func parseZone(text string) (string, error) {
	if text == "" {
		return "", errors.New("the label is empty; remove a zone with --forget zone")
	}
	return text, placement.CheckZone(text)
}

// outlook words what a group's size is based on.
func outlook(a *client.Availability) string {
	text := fmt.Sprintf("peers are online %.0f%% of the time; ", 100*a.Peers)
	switch {
	case a.Met:
		return text + fmt.Sprintf("a group of %d meets the target of %v", a.Size, a.Target)
	case a.Majority <= 0.5:
		return text + fmt.Sprintf("no size meets the target of %v, and a larger majority is no help", a.Target)
	default:
		return text + fmt.Sprintf("no size that the peers and the limit allow meets the target of %v; a group of %d has a live majority with a chance of %.4g",
			a.Target, a.Size, a.Majority)
	}
}
