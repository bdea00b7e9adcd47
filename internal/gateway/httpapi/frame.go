package httpapi

import (
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// frame is a client's frame that remembers a field that the protocol lacks.
// The codec would skip it, and a misspelt "expect" would make a conditional
// update unconditional.
type frame struct {
	api.ClientFrame
	// unknown is the name of such a field, quoted.
	unknown string
}

// CodecMissingField implements codec.MissingFielder.
func (f *frame) CodecMissingField(name []byte, _ any) bool {
	if f.unknown == "" {
		f.unknown = fmt.Sprintf("%.32q", name)
	}
	return true
}

// CodecMissingFields implements codec.MissingFielder.
func (f *frame) CodecMissingFields() map[string]any { return nil }

// decode reads the frame that starts data, which is not empty, and returns
// what follows it.
func (f *frame) decode(data []byte) (rest []byte, err error) {
	// The codec would also fill a struct from nil, or by position from an array.
	if tag := data[0]; tag&0xf0 != 0x80 && tag != 0xde && tag != 0xdf {
		return nil, errors.New("it is not a msgpack map")
	}
	return wire.Next(data, f)
}

// steers reports whether the frame is meant for an operation in flight. One
// that names a document is a request that lacks its op.
func (f *frame) steers() bool { return f.Op == "" && f.Name == "" && f.unknown == "" }

// check refuses a request of which the service would ignore a part that matters.
func (f *frame) check() error {
	switch {
	case f.unknown != "":
		return api.Errorf(api.Invalid, "a frame has no field %s; see docs/websocket.md", f.unknown)
	case f.Op == "":
		return api.Errorf(api.Invalid, "the request has no op; see docs/websocket.md")
	case f.Cancel || f.Credit != 0:
		return api.Errorf(api.Invalid, "cancel and credit steer an operation in flight; send them in a frame with only its id")
	case f.Expect != nil && f.Op != api.OpUpdate:
		return api.Errorf(api.Invalid, "only an update can be conditional; remove expect")
	default:
		return nil
	}
}
