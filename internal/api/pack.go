package api

import (
	"bytes"
	"math"

	"github.com/ctrm-project/ctrm/internal/wire"
)

// Frames of updates, reads and watches are written and read by hand, which is
// several times faster than reflection. Any other frame is left to the codec,
// and a test holds the two to the same meaning.

// fields writes a map of fewer than 16 fields, leaving out those that are zero.
type fields struct {
	dst []byte
	at  int
}

func startFields(dst []byte) fields { return fields{append(dst, 0x80), len(dst)} }

func (f *fields) name(name string) []byte {
	f.dst[f.at]++
	return wire.AppendString(f.dst, name)
}

func (f *fields) number(name string, n uint64) {
	if n != 0 {
		f.dst = wire.Uint.Append(f.name(name), n)
	}
}

func (f *fields) text(name, s string) {
	if s != "" {
		f.dst = wire.AppendString(f.name(name), s)
	}
}

func (f *fields) flag(name string, set bool) {
	if set {
		f.dst = wire.AppendBool(f.name(name), true)
	}
}

func (f *fields) patches(patches [][]byte) {
	if len(patches) > 0 {
		f.dst = wire.AppendBins(f.name("patches"), patches)
	}
}

// ownPatches reads patches into one block of their own.
func ownPatches(u *wire.Unpacker) [][]byte {
	patches := u.Bins()
	block := bytes.Join(patches, nil)
	for i, p := range patches {
		patches[i], block = block[:len(p):len(p)], block[len(p):]
	}
	return patches
}

// These have the fields of the frames and none of their methods.
type (
	plainClientFrame ClientFrame
	plainServerFrame ServerFrame
)

// Pack implements wire.Packer.
func (c *ClientFrame) Pack(dst []byte) []byte {
	if c.Op != OpUpdate && c.Op != OpGet || c.Cancel || c.Credit != 0 || c.At != nil || c.Structured || c.Seen || c.Signals || c.Deleted ||
		c.After != 0 || c.Through != 0 || c.Limit != 0 || len(c.Data)+len(c.Prefix)+len(c.Cursor)+len(c.Keeper) > 0 {
		return wire.Append(dst, (*plainClientFrame)(c))
	}
	f := startFields(dst)
	f.dst = wire.Uint.Append(f.name("id"), c.ID)
	f.text("op", string(c.Op))
	f.text("name", c.Name)
	f.patches(c.Patches)
	f.text("type", string(c.Type))
	if c.Expect != nil {
		f.dst = wire.Uint.Append(f.name("expect"), *c.Expect)
	}
	f.text("key", c.Key)
	f.number("call", c.Call)
	f.number("attempt", uint64(c.Attempt))
	f.flag("stale", c.Stale)
	f.flag("hints", c.Hints)
	f.number("wait_ms", uint64(c.WaitMillis))
	return f.dst
}

// Unpack implements wire.Shortcut.
func (c *ClientFrame) Unpack(data []byte) (rest []byte, ok bool) {
	u := wire.Unpacker{Rest: data}
	for n := u.Number(&wire.Map, 15); n > 0 && !u.Failed; n-- {
		switch string(u.Bytes(&wire.Str)) {
		case "id":
			c.ID = u.Uint()
		case "op":
			c.Op = Op(u.Text())
		case "name":
			c.Name = u.Text()
		case "patches":
			c.Patches = ownPatches(&u)
		case "type":
			c.Type = Type(u.Text())
		case "expect":
			c.Expect = new(u.Uint())
		case "key":
			c.Key = u.Text()
		case "call":
			c.Call = u.Uint()
		case "attempt":
			c.Attempt = uint32(u.Number(&wire.Uint, math.MaxUint32))
		case "stale":
			c.Stale = u.Bool()
		case "hints":
			c.Hints = u.Bool()
		case "wait_ms":
			c.WaitMillis = uint32(u.Number(&wire.Uint, math.MaxUint32))
		default:
			u.Failed = true
		}
	}
	if u.Failed {
		*c = ClientFrame{}
	}
	return u.Rest, !u.Failed
}

// Pack implements wire.Packer.
func (s *ServerFrame) Pack(dst []byte) []byte {
	r := s.Result
	if r == nil || s.Error != nil || r.Committed || r.Group != nil || r.Status != nil || r.Cluster != nil || r.Hint != nil ||
		len(r.Data)+len(r.Docs)+len(r.Cursor)+len(r.Recoveries)+len(r.Signals) > 0 {
		return wire.Append(dst, (*plainServerFrame)(s))
	}
	outer := startFields(dst)
	outer.dst = wire.Uint.Append(outer.name("id"), s.ID)
	outer.flag("more", s.More)
	f := startFields(outer.name("result"))
	f.number("first", r.First)
	f.number("last", r.Last)
	f.flag("duplicate", r.Duplicate)
	f.text("type", string(r.Type))
	f.number("timestamp", r.Timestamp)
	f.number("trimmed", r.Trimmed)
	f.flag("seen", r.Seen)
	f.patches(r.Patches)
	return f.dst
}

// Unpack implements wire.Shortcut.
func (s *ServerFrame) Unpack(data []byte) (rest []byte, ok bool) {
	u := wire.Unpacker{Rest: data}
	for n := u.Number(&wire.Map, 15); n > 0 && !u.Failed; n-- {
		switch string(u.Bytes(&wire.Str)) {
		case "id":
			s.ID = u.Uint()
		case "more":
			s.More = u.Bool()
		case "result":
			s.Result = unpackResponse(&u)
		default:
			u.Failed = true
		}
	}
	if u.Failed {
		*s = ServerFrame{}
	}
	return u.Rest, !u.Failed
}

func unpackResponse(u *wire.Unpacker) *Response {
	r := new(Response)
	for n := u.Number(&wire.Map, 15); n > 0 && !u.Failed; n-- {
		switch string(u.Bytes(&wire.Str)) {
		case "first":
			r.First = u.Uint()
		case "last":
			r.Last = u.Uint()
		case "duplicate":
			r.Duplicate = u.Bool()
		case "type":
			r.Type = Type(u.Text())
		case "timestamp":
			r.Timestamp = u.Uint()
		case "trimmed":
			r.Trimmed = u.Uint()
		case "seen":
			r.Seen = u.Bool()
		case "patches":
			r.Patches = ownPatches(u)
		default:
			u.Failed = true
		}
	}
	return r
}
