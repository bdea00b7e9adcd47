package rpc

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
)

// A frame is the msgpack array [kind, id, body]. Its fields always take their
// widest encoding, so that the header has one size and needs no codec:
//
//	0x93 | kind | 0xcf | id: 8 bytes | 0xc6 | length: 4 bytes | body
const (
	headerSize = 16

	tagArray3 = 0x93
	tagUint64 = 0xcf
	tagBin32  = 0xc6
)

type kind byte

const (
	// From the end that dialled.
	kindCall   kind = 1
	kindNotify kind = 2
	kindCancel kind = 3

	// From the end that accepted.
	kindReady   kind = 4 // first on every stream: a Lane is listening
	kindReply   kind = 5
	kindFailure kind = 6 // the body is the text of an error
	kindRefusal kind = 7 // the Handler was not run
)

type header struct {
	kind kind
	id   uint64
	size int
}

func appendHeader(dst []byte, h header) []byte {
	dst = append(dst, tagArray3, byte(h.kind), tagUint64)
	dst = binary.BigEndian.AppendUint64(dst, h.id)
	dst = append(dst, tagBin32)
	return binary.BigEndian.AppendUint32(dst, uint32(h.size))
}

func newReader(s Stream) *bufio.Reader { return bufio.NewReaderSize(s, 16<<10) }

func readHeader(r *bufio.Reader) (header, error) {
	b, err := r.Peek(headerSize)
	if err != nil {
		return header{}, err
	}
	if b[0] != tagArray3 || b[2] != tagUint64 || b[11] != tagBin32 {
		return header{}, fmt.Errorf("% x is not the header of a frame", b)
	}
	size := binary.BigEndian.Uint32(b[12:])
	if size > maxBody {
		return header{}, fmt.Errorf("a frame has %d bytes and the limit is %d", size, maxBody)
	}
	h := header{kind: kind(b[1]), id: binary.BigEndian.Uint64(b[3:]), size: int(size)}
	_, err = r.Discard(headerSize)
	return h, err
}

func readBody(r *bufio.Reader, h header) ([]byte, error) {
	if h.size == 0 {
		return nil, nil
	}
	body := make([]byte, h.size)
	_, err := io.ReadFull(r, body)
	return body, err
}

func unexpected(h header) error { return fmt.Errorf("a frame of kind %d is out of place", h.kind) }
