// Package bytesize reads and writes amounts of bytes as people do.
package bytesize

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
)

const prefixes = "kMGTPE"

var form = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([kmgtp])(i?))?b?$`)

// Parse reads a positive amount such as 4096, 500MB or 1.5GiB, in either case.
func Parse(text string) (int64, error) {
	if m := form.FindStringSubmatch(strings.ToLower(text)); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // too large a one is infinite
		if base := 1000.0; m[2] != "" {
			if m[3] != "" {
				base = 1024
			}
			n *= math.Pow(base, float64(strings.Index(strings.ToLower(prefixes), m[2])+1))
		}
		if n >= 1 && n < math.MaxInt64 {
			return int64(math.Round(n)), nil
		}
	}
	return 0, errors.New("give a positive number of bytes, such as 500MB or 1.5GiB")
}

// Format writes an amount to three digits, in decimal units.
func Format(bytes uint64) string {
	n, prefix := float64(bytes), ""
	for i := 0; n >= 999.5; i++ {
		n, prefix = n/1000, prefixes[i:i+1]
	}
	return strconv.FormatFloat(n, 'g', 3, 64) + " " + prefix + "B"
}
