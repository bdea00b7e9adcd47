package backup

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

type memoryFile struct{ data []byte }

func (f *memoryFile) WriteAt(p []byte, offset int64) (int, error) {
	f.data = append(f.data[:offset], p...)
	return len(p), nil
}

func (f *memoryFile) Truncate(size int64) error {
	f.data = f.data[:size]
	return nil
}

func newRandom() *rand.ChaCha8 { return rand.NewChaCha8([32]byte{}) }

// seal returns a file with the given blocks and good checksums.
func seal(t testing.TB, blocks ...[]byte) []byte {
	t.Helper()
	var file memoryFile
	w, err := newBlockWriter(&file)
	check(t, err)
	for _, block := range blocks {
		w.records = slices.Clone(block)
		check(t, w.flush())
	}
	return file.data
}

func encode(t testing.TB, records ...record) []byte {
	t.Helper()
	var file memoryFile
	w, err := newBlockWriter(&file)
	check(t, err)
	for _, rec := range records {
		check(t, w.put(&rec))
	}
	check(t, w.flush())
	return file.data
}

func fileOf(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "backup")
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func verifyBytes(t testing.TB, data []byte) (Summary, error) {
	v, err := verify(t.Context(), bytes.NewReader(data), int64(len(data)), nil)
	return v.Summary, err
}

// recordsOf returns the records of a sound file.
func recordsOf(t testing.TB, data []byte) (records []record) {
	t.Helper()
	r, err := newReader(bytes.NewReader(data))
	check(t, err)
	defer r.close()
	records = append(records, record{Kind: kindHeader, Cluster: r.summary.Cluster, Created: r.summary.Created.Unix()})
	for r.previous != kindEnd {
		rec, err := r.next()
		check(t, err)
		records = append(records, *rec)
	}
	return records
}

// fixtureBlocks returns each record of the fixture on its own.
func fixtureBlocks(t testing.TB) (blocks [][]byte) {
	t.Helper()
	data, err := os.ReadFile(fixture)
	check(t, err)
	for _, rec := range recordsOf(t, data) {
		blocks = append(blocks, wire.Marshal(&rec))
	}
	return blocks
}

func TestEveryFlippedBitAndEveryTruncationIsRefused(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and has no concurrency of its own")
	}
	blocks := fixtureBlocks(t)
	data := seal(t, slices.Concat(blocks[:5]...), slices.Concat(blocks[5:]...))
	_, err := verifyBytes(t, data)
	check(t, err)
	for i := range data {
		if _, err := verifyBytes(t, data[:i]); !errors.Is(err, ErrBadFile) || i > 0 && !strings.Contains(err.Error(), "truncated") {
			t.Fatalf("cut to %d bytes: %v", i, err)
		}
		for bit := range 8 {
			data[i] ^= 1 << bit
			if _, err := verifyBytes(t, data); !errors.Is(err, ErrBadFile) {
				t.Fatalf("bit %d of byte %d: %v", bit, i, err)
			}
			data[i] ^= 1 << bit
		}
	}
}

func TestABadFileIsRefusedWithItsCauseBeforeAnythingIsWritten(t *testing.T) {
	blocks := fixtureBlocks(t)
	good := seal(t, blocks...)
	after := func(n int) int { return len(seal(t, blocks[:n]...)) }
	s := newSpace(t).readOnly()
	for want, data := range map[string][]byte{
		"is empty":           nil,
		"does not start as":  []byte("name,type\n"),
		"it has format 2,":   slices.Concat([]byte(magic), []byte{0, 0, 0, 2}, good[len(magic)+4:]),
		"more bytes follow":  slices.Concat(good, []byte("\n")),
		"truncated":          good[:after(len(blocks)-1)],
		"fails its checksum": slices.Concat(good[:after(1)], good[after(2):]),
		"follows the end":    seal(t, append(slices.Concat(blocks...), 0)),
		"msgpack":            seal(t, blocks[0], []byte{0xc1}),
	} {
		if err := s.restore(fileOf(t, data), false); !errors.Is(err, ErrBadFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if err := s.restore(t.TempDir(), false); !errors.Is(err, ErrBadFile) {
		t.Errorf("a directory gave %v", err)
	}
}

func TestAFileThatWasConvertedAsTextIsRefused(t *testing.T) {
	good, err := os.ReadFile(fixture)
	check(t, err)
	for how, data := range map[string][]byte{
		"byte-order mark": slices.Concat([]byte("\uFEFF"), good),
		"CRLF":            bytes.ReplaceAll(good, []byte("\n"), []byte("\r\n")),
		"forced to UTF-8": bytes.ToValidUTF8(good, []byte("\uFFFD")),
		"zeros dropped":   bytes.ReplaceAll(good, []byte{0}, nil),
		"zeros as spaces": bytes.ReplaceAll(good, []byte{0}, []byte(" ")),
	} {
		if _, err := verifyBytes(t, data); !errors.Is(err, ErrBadFile) {
			t.Errorf("%s: got %v", how, err)
		}
	}
}

func TestInconsistentRecordsAreRefused(t *testing.T) {
	document := func(name string, t client.Type, trimmed, timestamp uint64, content string) record {
		return record{Kind: kindDocument, Name: name, Type: t, Trimmed: trimmed, Timestamp: timestamp, Data: []byte(content)}
	}
	patches := func(first uint64, patches ...string) record {
		return record{Kind: kindPatches, First: first, Patches: batchOf(patches...)}
	}
	snapshot := func(at uint64) record { return record{Kind: kindSnapshot, Timestamp: at} }
	emptied, open := document("a", client.Log, 2, 2, ""), document("a", client.Log, 0, 2, "")
	for want, records := range map[string][]record{
		"header must come first":      {{Kind: kindHeader}},
		`no record of kind "index"`:   {{Kind: "index"}},
		"repeated":                    {emptied, emptied},
		"out of order":                {document("b", "", 1, 1, ""), emptied},
		"control character":           {document("a\n", "", 1, 1, "")},
		`no document type "xml"`:      {document("a", "xml", 1, 1, "")},
		"at timestamp 0":              {document("a", client.Log, 0, 0, "")},
		"trimmed at 3":                {document("a", client.Log, 3, 2, "")},
		"a seed needs":                {document("a", "", 1<<60, 1<<60, "")},
		"content before":              {document("a", client.Text, 0, 1, "x")},
		"a log has no content":        {document("a", client.Log, 1, 1, "x")},
		"not UTF-8":                   {document("a", client.Text, 1, 1, "\xff")},
		"deleted, yet":                {document("a", "", 1, 2, "")},
		"from 2 to 2 are missing":     {open, patches(1, "x")},
		"patch 2 follows timestamp 0": {open, patches(2, "x")},
		"beyond timestamp 2":          {open, patches(1, "x", "y", "z")},
		"beyond timestamp 0":          {patches(1, "x")},
		"is empty":                    {open, patches(1, "x", "")},
		"holds no patch":              {open, patches(1)},
		"the limit is":                {open, patches(1, "x", strings.Repeat("y", api.MaxUpdate))},
		"past the end of the text":    {document("a", client.Text, 1, 2, "ab"), patches(2, `[[3,0,"c"]]`)},
		"ahead of timestamp 2":        {emptied, snapshot(3)},
		"only one":                    {emptied, snapshot(1), snapshot(2)},
		"only a log":                  {document("a", client.Text, 1, 1, ""), snapshot(1)},
		"counts 1 names":              {},
	} {
		data := encode(t, slices.Concat([]record{{Kind: kindHeader}}, records, []record{{Kind: kindEnd, Names: 1}})...)
		if _, err := verifyBytes(t, data); !errors.Is(err, ErrBadFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheLargestSnapshotFitsAfterAlmostAFullBlock(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and has no concurrency of its own")
	}
	noise := make([]byte, api.MaxContent)
	_, _ = newRandom().Read(noise) // never fails
	got, err := verifyBytes(t, encode(t,
		record{Kind: kindHeader},
		record{Kind: kindDocument, Name: "a", Type: client.Log, Timestamp: 1},
		record{Kind: kindPatches, First: 1, Patches: [][]byte{bytes.Repeat([]byte("x"), fullBlock-200)}},
		record{Kind: kindSnapshot, Data: noise},
		record{Kind: kindEnd, Names: 1}))
	if err != nil || got.Snapshots != 1 {
		t.Fatalf("got %+v, %v", got, err)
	}
}

// FuzzFile holds that no changed file passes under the original's checksum, and
// that every refusal is of one class.
func FuzzFile(f *testing.F) {
	good, err := os.ReadFile(fixture)
	check(f, err)
	f.Add(good)
	f.Add(seal(f, fixtureBlocks(f)...))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := verifyBytes(t, data)
		switch {
		case err != nil && !errors.Is(err, ErrBadFile):
			t.Fatalf("refused with %v", err)
		case err == nil && got.Bytes != int64(len(data)):
			t.Fatalf("accepted after reading %d of %d bytes", got.Bytes, len(data))
		case err == nil && bytes.HasSuffix(data, good[len(good)-len(sum{}):]) && !bytes.Equal(data, good):
			t.Fatal("accepted a changed file")
		}
	})
}

// FuzzRecords gets past the checksums. What is accepted must have each
// document's patches exactly once, and mean the same when it is written again.
func FuzzRecords(f *testing.F) {
	blocks := fixtureBlocks(f)
	f.Add(slices.Concat(blocks...))
	f.Add(slices.Concat(blocks[0], wire.Marshal(&record{Kind: kindEnd})))
	f.Fuzz(func(t *testing.T, block []byte) {
		data := seal(t, block)
		got, err := verifyBytes(t, data)
		if err != nil {
			if !errors.Is(err, ErrBadFile) {
				t.Fatalf("refused with %v", err)
			}
			return
		}
		records := recordsOf(t, data)
		var d record
		var timestamps []uint64
		for _, rec := range records[1:] {
			switch rec.Kind {
			case kindPatches:
				for i := range rec.Patches {
					timestamps = append(timestamps, rec.First+uint64(i))
				}
			case kindSnapshot:
				if d.Type != client.Log || rec.Timestamp > d.Timestamp {
					t.Fatalf("accepted a snapshot at %d of %+v", rec.Timestamp, d)
				}
			default:
				whole := uint64(len(timestamps)) == d.Timestamp-d.Trimmed
				for i, timestamp := range timestamps {
					whole = whole && timestamp == d.Trimmed+uint64(i)+1
				}
				if !whole || rec.Kind == kindDocument && rec.Name <= d.Name {
					t.Fatalf("accepted the patches %d of %+v, and then %q", timestamps, d, rec.Name)
				}
				d, timestamps = rec, nil
			}
		}
		again, err := verifyBytes(t, encode(t, records...))
		if again.Bytes = got.Bytes; err != nil || again != got {
			t.Fatalf("written again it is %+v, %v; it was %+v", again, err, got)
		}
	})
}
