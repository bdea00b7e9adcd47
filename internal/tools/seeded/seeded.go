// Package seeded makes property tests repeatable. A test package imports it for
// its effect; -rapid.seed still chooses another seed, and 0 a random one.
package seeded

import (
	"flag"

	_ "pgregory.net/rapid" // defines the flag
)

func init() {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
}
