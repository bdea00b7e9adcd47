package backup

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// A file is a preamble and then blocks. Numbers are big-endian.
//
//	preamble  | "CTRM backup\n" | format: 4 |
//	block     | n: 4 | whole records, as Zstandard: n | sum: 32 |
//
// A sum is the SHA-256 of the previous sum, n and the n bytes; before the first
// block stands the SHA-256 of the preamble. So each sum vouches for the whole
// file up to it, and is checked before its block is decompressed. Blocks are
// compressed one by one so that a writer can take back the latest ones.
const (
	magic  = "CTRM backup\n"
	format = 1

	// fullBlock is the size at which a writer ends a block.
	fullBlock = 1 << 20
	// maxBlock bounds a block, compressed or not. It has room for the largest
	// record after almost a full block of others.
	maxBlock = api.MaxContent + 2*fullBlock
)

type sum = [sha256.Size]byte

func chain(previous sum, parts ...[]byte) sum {
	h := sha256.New()
	h.Write(previous[:])
	for _, part := range parts {
		h.Write(part)
	}
	return sum(h.Sum(nil))
}

// position is a place between two blocks.
type position struct {
	offset int64
	sum    sum
}

// output is a file that can be cut back.
type output interface {
	io.WriterAt
	Truncate(size int64) error
}

type blockWriter struct {
	out output
	zip *zstd.Encoder
	position
	// records are those of the block that is not yet written.
	records, block []byte
}

func newBlockWriter(out output) (*blockWriter, error) {
	zip, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
	if err != nil {
		return nil, err
	}
	preamble := binary.BigEndian.AppendUint32([]byte(magic), format)
	if _, err := out.WriteAt(preamble, 0); err != nil {
		return nil, err
	}
	return &blockWriter{out: out, zip: zip, position: position{int64(len(preamble)), sha256.Sum256(preamble)}}, nil
}

func (w *blockWriter) put(r *record) error {
	if w.records = wire.Append(w.records, r); len(w.records) < fullBlock {
		return nil
	}
	return w.flush()
}

func (w *blockWriter) flush() error {
	if len(w.records) == 0 {
		return nil
	}
	w.block = w.zip.EncodeAll(w.records, append(w.block[:0], 0, 0, 0, 0))
	binary.BigEndian.PutUint32(w.block, uint32(len(w.block)-4))
	w.sum = chain(w.sum, w.block)
	w.block = append(w.block, w.sum[:]...)
	n, err := w.out.WriteAt(w.block, w.offset)
	w.offset += int64(n)
	w.records = w.records[:0]
	return err
}

// mark returns a position to which rewind can go back.
func (w *blockWriter) mark() (position, error) {
	err := w.flush()
	return w.position, err
}

func (w *blockWriter) rewind(to position) error {
	w.position, w.records = to, w.records[:0]
	return w.out.Truncate(to.offset)
}

type blockReader struct {
	in    io.Reader
	unzip *zstd.Decoder
	position
	packed  bytes.Buffer
	records []byte
}

const useAnother = "use another copy of it, or another backup"

// newBlockReader reads the preamble. The caller must close the reader.
func newBlockReader(file io.ReaderAt) (*blockReader, error) {
	in := io.NewSectionReader(file, 0, math.MaxInt64)
	preamble := make([]byte, len(magic)+4)
	n, err := io.ReadFull(in, preamble)
	switch {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
		return nil, err
	case n == 0:
		return nil, badFilef(`it is empty; give a file that "ctrm backup" wrote`)
	case !bytes.HasPrefix([]byte(magic), preamble[:min(n, len(magic))]):
		return nil, badFilef(`it does not start as a CTRM backup does; give a file that "ctrm backup" wrote, unpacked if it was archived and never converted as text`)
	case err != nil:
		return nil, badFilef("it is truncated after byte %d; %s", n, useAnother)
	}
	switch version := binary.BigEndian.Uint32(preamble[len(magic):]); {
	case version == 0:
		return nil, badFilef("its format number is damaged; %s", useAnother)
	case version > format:
		return nil, badFilef("it has format %d, and this program reads up to %d; use the version of CTRM that wrote it, or if this one did, an undamaged copy", version, format)
	}
	unzip, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxBlock))
	if err != nil {
		return nil, err
	}
	return &blockReader{in: in, unzip: unzip, position: position{int64(n), sha256.Sum256(preamble)}}, nil
}

func (r *blockReader) close() { r.unzip.Close() }

// next returns the records of the next block, which must exist. They are valid
// until the next call.
func (r *blockReader) next() ([]byte, error) {
	r.packed.Reset()
	if err := r.fill(4); err != nil {
		return nil, err
	}
	n := int64(binary.BigEndian.Uint32(r.packed.Bytes()))
	if n > maxBlock {
		return nil, r.damaged("has an impossible length")
	}
	if err := r.fill(n + sha256.Size); err != nil {
		return nil, err
	}
	block, stored := r.packed.Bytes()[:4+n], r.packed.Bytes()[4+n:]
	actual := chain(r.sum, block)
	if !slices.Equal(actual[:], stored) {
		return nil, r.damaged("fails its checksum")
	}
	var err error
	if r.records, err = r.unzip.DecodeAll(block[4:], r.records[:0]); err != nil {
		return nil, r.damaged("does not decompress (" + err.Error() + ")")
	}
	if len(r.records) == 0 {
		return nil, r.damaged("is empty")
	}
	r.position = position{r.offset + int64(r.packed.Len()), actual}
	return r.records, nil
}

// fill allocates as bytes arrive, so that a damaged length costs nothing.
func (r *blockReader) fill(n int64) error {
	_, err := io.CopyN(&r.packed, r.in, n)
	if errors.Is(err, io.EOF) {
		return badFilef("it ends after byte %d, before the backup does, so it is truncated or damaged; %s", r.offset+int64(r.packed.Len()), useAnother)
	}
	return err
}

func (r *blockReader) damaged(how string) error {
	return badFilef("it is damaged: the block after byte %d %s; %s", r.offset, how, useAnother)
}

// end checks that no byte is left.
func (r *blockReader) end() error {
	switch _, err := io.ReadFull(r.in, make([]byte, 1)); {
	case err == nil:
		return badFilef("the backup ends with byte %d, and more bytes follow; %s", r.offset, useAnother)
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}
