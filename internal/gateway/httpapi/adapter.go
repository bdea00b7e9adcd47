package httpapi

import "strings"

// An adapter serves another protocol at the paths that start with its prefix.
// It gets a request that has passed the gate, and must itself authenticate it.
type adapter interface {
	// serve is given the rest of the path, still encoded. It returns an error
	// only if nothing has been sent.
	serve(x *exchange, rest string) error
	// close stops the adapter's own goroutines and waits for them. All streams
	// have ended by then, but other requests may still come.
	close()
}

// adapters has a constructor for each prefix. An adapter's file adds its own.
var adapters = map[string]func(*Server) adapter{}

func (s *Server) adapterFor(path string) (a adapter, rest string) {
	for prefix, a := range s.adapters {
		if rest, ok := strings.CutPrefix(path, prefix); ok {
			return a, rest
		}
	}
	return nil, ""
}
