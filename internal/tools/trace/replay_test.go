package trace

import (
	"errors"
	"strings"
	"testing"
)

// Replays into real peers are tested with the command, in cmd/ctrm.

func TestBatchIsBoundedInCountAndBytes(t *testing.T) {
	small, half, huge := make([]byte, 2), make([]byte, batchBytes/2), make([]byte, batchBytes+1)
	for name, tc := range map[string]struct {
		patches    [][]byte
		most, want int
	}{
		"count":            {[][]byte{small, small, small}, 2, 2},
		"the rest":         {[][]byte{small, small}, 5, 2},
		"bytes":            {[][]byte{half, half, small}, 5, 2},
		"huge goes alone":  {[][]byte{huge, small}, 5, 1},
		"huge goes second": {[][]byte{small, huge}, 5, 1},
	} {
		if got := len(nextBatch(tc.patches, tc.most)); got != tc.want {
			t.Errorf("%s: got %d patches, want %d", name, got, tc.want)
		}
	}
}

func TestMismatchSaysWhereTheTextsFirstDiffer(t *testing.T) {
	for _, tc := range []struct{ got, end, want string }{
		{"é\na🦀", "é\na🦁!", `position 3 (line 2, column 2): there the document has "🦀" (starting U+1F980) and endContent has "🦁!" (starting U+1F981)`},
		{"ab", "abc", `position 2 (line 1, column 3): there the document ends and endContent has "c"`},
		{"\x1b", "", `position 0 (line 1, column 1): there the document has "\x1b" (starting U+001B) and endContent ends`},
	} {
		err := compare(tc.got, tc.end)
		if !errors.Is(err, ErrMismatch) || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("got %v; want %s", err, tc.want)
		}
	}
}
