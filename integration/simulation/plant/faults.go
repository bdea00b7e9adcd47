package main

// fault is a mistake that the simulation must catch.
type fault struct {
	name  string
	edits []edit
}

// faults are planted by edits to files under the module's root.
var faults = []fault{
	{"forgotten-update-key", []edit{{
		file: "uct/machine.go",
		old:  "w.remember(c.Key, binding{First: first, Last: last, Digest: digest})",
		new:  "_ = binding{First: first, Last: last, Digest: digest}",
	}}},
}
