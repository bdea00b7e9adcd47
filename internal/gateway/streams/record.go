package streams

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
)

// Each patch of a stream's document is one record. Every later release must
// read this format: add a kind or a version, and change nothing.
//
//	+------+------+---------+------+---------------------+
//	| 0xD5 | 0x53 | version | kind | the kind's fields … |   version is 1
//	+------+------+---------+------+---------------------+
//
//	kind        fields
//	1 create    time, content type, expiry kind, expiry value, source,
//	            and unless source is empty: source's birth, offset, sub-offset,
//	            offset of the fork point, at tail?, inherits expiry?
//	2 append    time, start, closes?, writer's sequence, producer's ID,
//	            and unless that is empty: epoch, sequence;
//	            then the data, to the end of the patch
//	3 renew     time
//	4 end       none
//	5 activate  offset of the fork point
//	6 hold      fork's name, fork's birth, offset of the fork point
//	7 release   fork's name, fork's birth
//	8 snapshot  see snapshot.go; never a patch
//
// A number is an unsigned varint in its shortest form, and a flag (?) the number
// 0 or 1. A string is its length and then its bytes. An offset is two numbers,
// in the order in which it is printed. A time is in Unix milliseconds, and a
// birth is the timestamp of a create record.
const (
	magic   = "\xd5\x53"
	version = 1
)

type kind byte

const (
	kindCreate kind = iota + 1
	kindAppend
	kindRenew
	kindEnd
	kindActivate
	kindHold
	kindRelease
	kindSnapshot
)

// record is one patch. Its kind says which fields count.
type record struct {
	kind kind
	time uint64

	settings settings

	// start counts the bytes of the document's earlier appends.
	start    uint64
	closes   bool
	seq      string
	producer Producer
	data     []byte

	fork  life
	point Offset
}

// life names one stream among all that have had its name.
type life struct {
	name  string
	birth uint64
}

// settings are what creation fixes.
type settings struct {
	contentType string
	expiry      Expiry
	// source has no name unless the stream is a fork.
	source life
	// anchor and sub are as they were asked for, and point is where they lead.
	// With atTail, the point is the source's tail as it takes hold of the fork.
	anchor, point  Offset
	sub            uint64
	atTail         bool
	inheritsExpiry bool
}

func (r *record) fields(c *codec) {
	switch r.kind {
	case kindCreate:
		c.number(&r.time)
		r.settings.fields(c)
	case kindAppend:
		c.number(&r.time)
		c.number(&r.start)
		c.flag(&r.closes)
		c.text(&r.seq)
		if c.text(&r.producer.ID); r.producer.ID != "" {
			c.number(&r.producer.Epoch)
			c.number(&r.producer.Seq)
		}
		c.rest(&r.data)
	case kindRenew:
		c.number(&r.time)
	case kindEnd:
	case kindActivate:
		c.offset(&r.point)
	case kindHold:
		c.life(&r.fork)
		c.offset(&r.point)
	case kindRelease:
		c.life(&r.fork)
	default:
		c.fail(fmt.Errorf("its kind, %d, is unknown to this release", r.kind))
	}
}

func (s *settings) fields(c *codec) {
	c.text(&s.contentType)
	c.bounded((*uint64)(&s.expiry.kind), uint64(fixed))
	c.number(&s.expiry.value)
	if c.text(&s.source.name); s.source.name != "" {
		c.number(&s.source.birth)
		c.offset(&s.anchor)
		c.number(&s.sub)
		c.offset(&s.point)
		c.flag(&s.atTail)
		c.flag(&s.inheritsExpiry)
	}
}

func (r *record) encode() []byte {
	c := newEncoder(r.kind, 64+len(r.data))
	r.fields(c)
	return c.buf
}

// decodeRecord returns a record whose data is part of patch.
func decodeRecord(patch []byte) (r record, err error) {
	var c *codec
	if c, r.kind, err = newDecoder(patch); err != nil {
		return r, err
	}
	r.fields(c)
	return r, c.end()
}

// codec writes fields or reads them, so that each layout is spelled out once.
// It changes no field while it writes.
type codec struct {
	reads bool
	// buf is what has been written, or what is left to read.
	buf []byte
	err error
}

var (
	errNoRecord  = errors.New("it is no stream record")
	errMalformed = errors.New("it is malformed")
)

func newEncoder(k kind, room int) *codec {
	return &codec{buf: append(append(make([]byte, 0, room), magic...), version, byte(k))}
}

func newDecoder(data []byte) (*codec, kind, error) {
	rest, ok := bytes.CutPrefix(data, []byte(magic))
	switch {
	case !ok || len(rest) < 2:
		return nil, 0, errNoRecord
	case rest[0] != version:
		return nil, 0, fmt.Errorf("its version, %d, is unknown to this release", rest[0])
	default:
		return &codec{reads: true, buf: rest[2:]}, kind(rest[1]), nil
	}
}

func (c *codec) fail(err error) {
	if c.err == nil {
		c.err, c.buf = err, nil
	}
}

func (c *codec) end() error {
	if len(c.buf) > 0 {
		c.fail(errMalformed)
	}
	return c.err
}

// maxNumber keeps sums of a few numbers from overflowing.
const maxNumber = 1 << 60

func (c *codec) number(n *uint64) { c.bounded(n, maxNumber) }

func (c *codec) bounded(n *uint64, most uint64) {
	if !c.reads {
		c.buf = binary.AppendUvarint(c.buf, *n)
		return
	}
	value, size := binary.Uvarint(c.buf)
	if size <= 0 || value > most || size > 1 && c.buf[size-1] == 0 {
		c.fail(errMalformed)
		return
	}
	*n, c.buf = value, c.buf[size:]
}

func (c *codec) flag(set *bool) {
	var n uint64
	if *set {
		n = 1
	}
	if c.bounded(&n, 1); c.reads {
		*set = n == 1
	}
}

// maxText is the length of the longest string, which is a document's name.
const maxText = 512

func (c *codec) text(s *string) {
	n := uint64(len(*s))
	switch c.bounded(&n, maxText); {
	case !c.reads:
		c.buf = append(c.buf, *s...)
	case n > uint64(len(c.buf)):
		c.fail(errMalformed)
	default:
		*s, c.buf = string(c.buf[:n]), c.buf[n:]
	}
}

func (c *codec) rest(data *[]byte) {
	if c.reads {
		*data, c.buf = c.buf, nil
	} else {
		c.buf = append(c.buf, *data...)
	}
}

func (c *codec) offset(o *Offset) {
	c.number(&o.record)
	c.number(&o.bytes)
}

func (c *codec) life(l *life) {
	c.text(&l.name)
	c.number(&l.birth)
}
