package presence

import (
	"reflect"
	"testing"

	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Released data has these names, and must open in every later release.
func TestStoredPlacementKeepsItsNames(t *testing.T) {
	type fields = map[string]any
	for _, c := range []struct {
		stored fields
		want   any
	}{
		{
			fields{"replicas": 3, "placement": "majority", "target": 0.999, "max_replicas": 9},
			&state.Settings{Replicas: 3, Placement: "majority", Target: 0.999, MaxReplicas: 9},
		},
		{
			fields{"limits": fields{"zone": "east", "capacity": 1000, "max_groups": 2}},
			&datadir.State{Limits: placement.Limits{Zone: "east", Capacity: 1000, MaxGroups: 2}},
		},
		{
			fields{
				"uptime": fields{"until": 7, "online": [24]float64{23: 0.5}, "observed": [24]float64{23: 2}},
				"roster": fields{"peer": fields{"seen": 5, "hours": [24]float32{1: 0.25}}},
			},
			&saved{
				Uptime: availability.Uptime{Until: 7, Online: [24]float64{23: 0.5}, Observed: [24]float64{23: 2}},
				Roster: map[string]availability.Acquaintance{"peer": {Seen: 5, Hours: availability.Hours{1: 0.25}}},
			},
		},
	} {
		got := reflect.New(reflect.TypeOf(c.want).Elem()).Interface()
		if err := wire.Unmarshal(wire.Marshal(c.stored), got); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%v reads as %+v", c.stored, got)
		}
	}
}
