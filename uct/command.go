package uct

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// verb is a command's operation. The numbers are stored in groups' logs. A
// change in what a command does needs a new verb, so that a holder that does
// not know it halts instead of diverging.
type verb uint8

const (
	verbUpdate      verb = 1
	verbResolve     verb = 2
	verbPutSnapshot verb = 3
	verbTrim        verb = 4
	verbDelete      verb = 5
	verbSeed        verb = 6
)

// command is a write as a group's log holds it.
type command struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Verb    verb
	Name    string
	Key     string
	Call    uint64
	Attempt uint32
	// Data is the patches of an update, or one snapshot or content.
	Data [][]byte
	// Timestamp is what an update expects, if Conditional, or the timestamp
	// of a snapshot, a trim or a seed.
	Timestamp   uint64
	Conditional bool
	Type        api.Type
	Structured  bool
}

// Encode returns the command for a checked write that has a key. Commands can
// be joined back to back for Apply.
func Encode(req *api.Request) []byte {
	c := command{Name: req.Name, Key: req.Key, Call: req.Call, Attempt: req.Attempt}
	switch req.Op {
	case api.OpUpdate:
		c.Verb, c.Data, c.Type, c.Structured = verbUpdate, req.Patches, req.Type, req.Structured
		if req.Expect != nil {
			c.Timestamp, c.Conditional = *req.Expect, true
		}
	case api.OpResolve:
		c.Verb = verbResolve
	case api.OpPutSnapshot:
		c.Verb, c.Data, c.Timestamp = verbPutSnapshot, [][]byte{req.Data}, *req.At
	case api.OpTrim:
		c.Verb, c.Timestamp = verbTrim, req.Through
	case api.OpDelete:
		c.Verb = verbDelete
	case api.OpSeed:
		c.Verb, c.Data, c.Timestamp, c.Type = verbSeed, [][]byte{req.Data}, req.Through, req.Type
	default:
		panic(fmt.Sprintf("uct: %q is not a write", req.Op))
	}
	return wire.Append(make([]byte, 0, 64+len(c.Name)+len(c.Key)+req.Size()+5*len(c.Data)), &c)
}

// digest tells a retry from another write under the same key. It leaves out an
// update's conditions, because a retry is recognised before they are checked.
func (c *command) digest() []byte {
	h := sha256.New()
	var buf [sha256.Size]byte
	number := func(n uint64) { h.Write(binary.BigEndian.AppendUint64(buf[:0], n)) }
	number(uint64(c.Verb))
	if c.Verb != verbUpdate {
		number(c.Timestamp)
	}
	for _, data := range c.Data {
		number(uint64(len(data)))
		h.Write(data)
	}
	return h.Sum(buf[:0])[:16]
}

// response words the result of a write that yielded the given timestamps.
func (c *command) response(first, last uint64, duplicate bool) *api.Response {
	switch c.Verb {
	case verbPutSnapshot:
		return &api.Response{Timestamp: c.Timestamp, Duplicate: duplicate}
	case verbTrim, verbSeed:
		return &api.Response{Trimmed: last, Duplicate: duplicate}
	default:
		return &api.Response{First: first, Last: last, Duplicate: duplicate}
	}
}
