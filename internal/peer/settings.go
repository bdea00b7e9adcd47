package peer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

// MaxReplicas bounds r. A peer knows all of its twenty nearest neighbours, and
// a group must fit among them with peers to spare.
const MaxReplicas = 15

// CompleteSettings fills in the defaults of a new cluster, or says what is wrong.
func CompleteSettings(s state.Settings) (_ state.Settings, err error) {
	s.Replicas = cmp.Or(s.Replicas, 3)
	adaptive := s.Target != 0
	if adaptive {
		s.MaxReplicas = cmp.Or(s.MaxReplicas, MaxReplicas)
	}
	switch {
	case s.Replicas < 1 || s.Replicas > MaxReplicas:
		err = fmt.Errorf("a group cannot have %d replicas; choose from 1 to %d", s.Replicas, MaxReplicas)
	case s.AckThreshold < 0 || s.AckThreshold > s.Replicas:
		err = fmt.Errorf("an ack threshold of %d cannot be met by %d replicas; choose from 1 to %[2]d", s.AckThreshold, s.Replicas)
	case !slices.Contains(placement.Names, s.Policy()):
		err = fmt.Errorf("there is no placement %q; choose from %s", s.Placement, strings.Join(placement.Names, ", "))
	case !adaptive && s.MaxReplicas != 0:
		err = errors.New("max-replicas bounds a size that adapts; give a target availability too, or leave it out")
	case !adaptive:
	case !(s.Target > 0.5 && s.Target < 1):
		err = fmt.Errorf("the target availability is %v; give a chance above 0.5 and below 1, such as 0.999", s.Target)
	case s.Replicas%2 == 0:
		err = fmt.Errorf("a size that adapts is odd, so it cannot start at %d replicas; choose %d or %d", s.Replicas, s.Replicas-1, s.Replicas+1)
	case s.MaxReplicas < s.Replicas || s.MaxReplicas > MaxReplicas:
		err = fmt.Errorf("max-replicas is %d; choose from %d, the least size, to %d", s.MaxReplicas, s.Replicas, MaxReplicas)
	}
	return s, err
}
