package suites

import (
	"bytes"
	"errors"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
)

// The prefixes of the figures of a costing.
const (
	ofUpdates = "update/"
	ofReads   = "read/"
)

// costing measures updates and reads of existing documents, cold and then warm,
// each document's from a random peer.
type costing struct {
	setting
	bed   testbed.Bed
	peers *population
	// together makes the requests for all documents at once.
	together bool
	// quiet is how long no foreground message must be sent for the last
	// request's traffic to count as over.
	quiet time.Duration
}

// expense sums up requests of one kind.
type expense struct {
	requests, succeeded int
	time                time.Duration
	messages            int64
}

func (c costing) create() {
	c.batches(func(first, n int) {
		c.bed.Parallel(n, func(i int) {
			document := c.documents[first+i]
			for try := range 3 {
				if _, err := c.bed.Update(c.peers.pick(c.random("creator", document, try)), document, payload(document)); err == nil {
					break
				}
			}
		})
	})
	c.awaitQuiet()
}

func (c costing) batches(do func(first, n int)) {
	if c.together {
		do(0, len(c.documents))
		return
	}
	for i := range c.documents {
		do(i, 1)
	}
}

func (c costing) awaitQuiet() {
	const patience = 20
	for range patience {
		before := c.bed.Traffic().Foreground
		if c.bed.Sleep(c.quiet); c.bed.Traffic().Foreground == before {
			return
		}
	}
}

func (c costing) measure() figures {
	var spent [4]expense // cold and warm updates, cold and warm reads
	// written is the data of the last update that is known to have succeeded.
	written := make([][]byte, len(c.documents))
	c.batches(func(first, n int) {
		requesters := make([]int, n)
		for kind := range spent {
			reads, cold := kind >= 2, kind%2 == 0
			for i := 0; cold && i < n; i++ {
				requesters[i] = c.peers.pick(c.random("requester", first+i, kind))
				c.bed.Forget(requesters[i])
			}
			c.account(&spent[kind], n, func(i int) error {
				document, last := c.documents[first+i], &written[first+i]
				if reads {
					v, err := c.bed.Read(requesters[i], document)
					if err == nil && *last != nil && !bytes.Equal(v.Data, *last) {
						return errStale
					}
					return err
				}
				*last = nil
				_, err := c.bed.Update(requesters[i], document, payload(document, kind))
				if err == nil {
					*last = payload(document, kind)
				}
				return err
			})
		}
	})
	f := figures{}
	for kind, x := range spent {
		prefix, suffix := [...]string{ofUpdates, ofReads}[kind/2], [...]string{"", "-warm"}[kind%2]
		f[prefix+"messages"+suffix] = ratio(x.messages, x.requests)
		f[prefix+"ms"+suffix] = ratio(x.time.Seconds()*1000, x.succeeded)
		f[prefix+"success"+suffix] = ratio(x.succeeded, x.requests)
	}
	return f
}

var errStale = errors.New("the read returned old data")

// account makes n requests at once, and charges them with all foreground
// messages until the network is quiet again.
func (c costing) account(x *expense, n int, request func(i int) error) {
	before := c.bed.Traffic()
	errs, times := make([]error, n), make([]time.Duration, n)
	c.bed.Parallel(n, func(i int) {
		began := c.bed.Now()
		errs[i] = request(i)
		times[i] = c.bed.Now() - began
	})
	c.awaitQuiet()
	x.messages += c.bed.Traffic().Since(before).Foreground
	for i, err := range errs {
		if !void(err) {
			x.requests++
		}
		if err == nil {
			x.succeeded++
			x.time += times[i]
		}
	}
}

// void reports whether a request's own peer went offline, so that nobody waits
// for the outcome.
func void(err error) bool { return errors.Is(err, protocol.ErrUnreachable) }

func messageMetrics(of string) []results.Metric {
	return []results.Metric{
		{Name: "messages", Label: "Messages per cold " + of},
		{Name: "messages-warm", Label: "Messages per warm " + of},
		{Name: "success", Label: "Share of cold requests that succeed", Detail: true},
	}
}

func timeMetrics(of string) []results.Metric {
	return []results.Metric{
		{Name: "ms", Label: "Milliseconds per cold " + of, Log: true},
		{Name: "ms-warm", Label: "Milliseconds per warm " + of, Log: true},
	}
}
