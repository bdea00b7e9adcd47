package uct

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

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

// command is a write as a group's log holds it: a msgpack array of the fields.
type command struct {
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
	return c.encode(make([]byte, 0, 48+len(c.Name)+len(c.Key)+req.Size()+5*len(c.Data)))
}

const commandFields = 10

func (c *command) encode(b []byte) []byte {
	b = wire.Uint.Append(wire.Array.Append(b, commandFields), uint64(c.Verb))
	b = wire.AppendString(wire.AppendString(b, c.Name), c.Key)
	b = wire.Uint.Append(wire.Uint.Append(b, c.Call), uint64(c.Attempt))
	b = wire.AppendBool(wire.Uint.Append(wire.AppendBins(b, c.Data), c.Timestamp), c.Conditional)
	return wire.AppendBool(wire.AppendString(b, string(c.Type)), c.Structured)
}

// decode reads the first command. Its Data is part of the input.
func (c *command) decode(commands []byte) (rest []byte, err error) {
	u := wire.Unpacker{Rest: commands}
	u.Array(commandFields)
	*c = command{
		Verb: verb(u.Number(&wire.Uint, math.MaxUint8)), Name: u.Text(), Key: u.Text(),
		Call: u.Uint(), Attempt: uint32(u.Number(&wire.Uint, math.MaxUint32)),
		Data: u.Bins(), Timestamp: u.Uint(), Conditional: u.Bool(), Type: api.Type(u.Text()), Structured: u.Bool(),
	}
	if u.Failed {
		return nil, errors.New("it is malformed, or of a later version")
	}
	return u.Rest, nil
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
