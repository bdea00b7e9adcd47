// Package wire is the one msgpack codec for links and for records on disk. It
// knows nothing of the values that it encodes.
package wire

import (
	"fmt"
	"math"
	"sync"

	"github.com/hashicorp/go-msgpack/v2/codec"
)

// WriteExt selects the current msgpack specification, in which bytes and
// strings are different types. Without MaxInitLen the codec distrusts lengths
// and grows a long value in small steps, at a quadratic cost; measure has
// checked them already.
var handle = func() *codec.MsgpackHandle {
	h := &codec.MsgpackHandle{WriteExt: true}
	h.MaxInitLen = math.MaxInt32
	return h
}()

var (
	encoders = sync.Pool{New: func() any { return codec.NewEncoderBytes(new([]byte), handle) }}
	decoders = sync.Pool{New: func() any { return codec.NewDecoderBytes(nil, handle) }}
)

// Packer is a value with a faster way to encode itself than reflection.
type Packer interface{ Pack(dst []byte) []byte }

// Shortcut is a value with a faster way to decode its common forms. If Unpack
// fails, it must leave the value zero, and reflection has the last word.
type Shortcut interface {
	Unpack(data []byte) (rest []byte, ok bool)
}

// Marshal returns the encoding of v.
func Marshal(v any) []byte { return Append(nil, v) }

// Append appends the encoding of v to dst. It panics if v's type cannot be
// encoded, which no input can cause.
func Append(dst []byte, v any) []byte {
	if p, ok := v.(Packer); ok {
		return p.Pack(dst)
	}
	enc := encoders.Get().(*codec.Encoder)
	// The encoder writes from the start of the slice that it is given.
	out := dst[len(dst):]
	enc.ResetBytes(&out)
	enc.MustEncode(v)
	enc.ResetBytes(&[]byte{})
	encoders.Put(enc)
	if len(dst) == 0 {
		return out
	}
	return append(dst, out...)
}

// Unmarshal decodes data, which must hold exactly one value, into v. The
// result shares no memory with data.
func Unmarshal(data []byte, v any) error {
	rest, err := Next(data, v)
	if err == nil && len(rest) > 0 {
		return fmt.Errorf("msgpack: %d bytes follow the value", len(rest))
	}
	return err
}

// Next decodes the first value in data into v and returns what follows it.
func Next(data []byte, v any) (rest []byte, err error) {
	if s, ok := v.(Shortcut); ok {
		if rest, ok := s.Unpack(data); ok {
			return rest, nil
		}
	}
	n, err := measure(data)
	if err != nil {
		return nil, err
	}
	dec := decoders.Get().(*codec.Decoder)
	dec.ResetBytes(data[:n])
	if err := dec.Decode(v); err != nil {
		return nil, fmt.Errorf("msgpack: %w", err)
	}
	dec.ResetBytes([]byte{})
	decoders.Put(dec)
	return data[n:], nil
}
