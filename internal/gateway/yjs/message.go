package yjs

import "github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"

// A message starts with its type. Signals are messages too, of the two types
// that concern awareness.
const (
	messageSync      = 0 // step, bytes
	messageAwareness = 1 // bytes
	messageAuth      = 2 // authDenied, reason
	messageQuery     = 3 // asks for everyone's awareness
)

// The steps of a sync message.
const (
	stepAsk    = 0 // "step 1": a state vector
	stepAnswer = 1 // "step 2": what that state vector lacks, and every deletion
	stepUpdate = 2
)

const authDenied = 0

func syncMessage(step byte, payload []byte) []byte {
	return lib0.AppendBytes([]byte{messageSync, step}, payload)
}

var (
	queryMessage = []byte{messageQuery}
	// The provider counts only messages as signs of life, not pings. This one
	// changes nothing.
	keepAliveMessage = awarenessMessage(nil)
	readOnlyMessage  = lib0.AppendBytes([]byte{messageAuth, authDenied},
		[]byte("The token is read-only, so this client's edits are not stored."))
)
