package streams_test

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

type call struct{ verb, data string }

type naiveStream struct {
	exists, closed bool
	content        string
}

func (s naiveStream) step(c call) (answer string, next naiveStream) {
	switch {
	case c.verb == "create" && !s.exists:
		return "created", naiveStream{exists: true, content: c.data}
	case !s.exists:
		return "absent", s
	case c.verb == "read":
		return "content " + s.content, s
	case c.verb == "delete":
		return "done", naiveStream{}
	case s.closed:
		return "refused", s
	case c.verb == "create":
		return "done", s
	default:
		return "done", naiveStream{true, c.verb == "close", s.content + c.data}
	}
}

// perform returns what naiveStream would, or "unknown", or "" if nothing was applied.
func (n *node) perform(name string, c call) string {
	ctx, answer := n.t.Context(), "done"
	var err error
	switch c.verb {
	case "create":
		var created bool
		if _, created, err = n.Create(ctx, name, streams.Spec{ContentType: plain, Body: []byte(c.data)}); created {
			answer = "created"
		}
	case "read":
		answer, err = n.read(name)
		answer = "content " + answer
	case "delete":
		err = n.Delete(ctx, name)
	default:
		a := text(c.data)
		a.Close = c.verb == "close"
		_, err = n.Append(ctx, name, a)
	}
	if reasonOf(err) != 0 {
		return "refused"
	}
	answer, known := map[api.Code]string{"": answer, api.NotFound: "absent", api.OutcomeUnknown: "unknown", api.Unavailable: ""}[api.CodeOf(err)]
	if !known {
		n.t.Errorf("%v gives %v", c, err)
	}
	return answer
}

func TestAnswersAreLinearizableAcrossPeersLivesAndLostReplies(t *testing.T) {
	verbs := []string{"create", "create", "append", "append", "append", "append", "read", "read", "read", "close", "delete"}
	name := nameIn(t, "s")
	var clock, writes atomic.Int64
	var mu sync.Mutex
	var history []porcupine.Operation
	var clients sync.WaitGroup
	for at := range peers {
		n := newNode(t, at)
		n.hook(func(_ *api.Request, write func() error) error {
			// Only a success is lost, so the checker need not try both outcomes.
			if err := write(); err != nil || writes.Add(1)%15 != 0 {
				return err
			}
			return api.Errorf(api.OutcomeUnknown, "the answer was lost")
		})
		for client := 2 * at; client < 2*at+2; client++ {
			clients.Go(func() {
				random := rand.New(rand.NewPCG(3, uint64(client)))
				for i := range 100 {
					c := call{verbs[random.IntN(len(verbs))], fmt.Sprintf("%d.%d ", client, i)}
					op := porcupine.Operation{Input: c, Call: clock.Add(1)}
					answer := n.perform(name, c)
					op.Output, op.Return = answer, clock.Add(1)
					if mu.Lock(); answer != "" {
						history = append(history, op)
					}
					mu.Unlock()
				}
			})
		}
	}
	clients.Wait()
	model := porcupine.Model{
		Init: func() any { return naiveStream{} },
		Step: func(state, input, output any) (bool, any) {
			answer, next := state.(naiveStream).step(input.(call))
			return output == answer || output == "unknown", next
		},
	}
	if result := porcupine.CheckOperationsTimeout(model, history, time.Minute); result != porcupine.Ok || len(history) < 500 {
		t.Errorf("the check of %d answers gives %v: %v", len(history), result, history)
	}
}
