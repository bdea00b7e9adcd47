package bytesize

import (
	"math"
	"strings"
	"testing"
)

func TestParseTakesDecimalAndBinaryUnits(t *testing.T) {
	for text, want := range map[string]int64{"1": 1, "4096B": 4096, "500MB": 5e8, "2 gb": 2e9, "1.5GiB": 3 << 29, "1Ti": 1 << 40, "8k": 8000} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%q is %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "0", "0.4", "-1", "GB", "1iB", "1,5GB", "1e9", "10000PB", strings.Repeat("9", 400)} {
		if got, err := Parse(text); err == nil {
			t.Errorf("%q is %d", text, got)
		}
	}
}

func TestFormatRoundsToThreeDigits(t *testing.T) {
	for bytes, want := range map[uint64]string{0: "0 B", 999: "999 B", 999_999: "1 MB", 1_536_000_000: "1.54 GB", math.MaxUint64: "18.4 EB"} {
		if got := Format(bytes); got != want {
			t.Errorf("%d is %q", bytes, got)
		}
	}
}
