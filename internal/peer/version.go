package peer

import (
	"runtime/debug"
	"sync"
)

const (
	modulePath = "github.com/ctrm-project/ctrm"
	release    = "0.1.0"
)

// Version returns the release, with the commit where the build recorded one.
var Version = sync.OnceValue(func() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Path == modulePath {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return release + "+" + setting.Value[:min(len(setting.Value), 12)]
			}
		}
	}
	return release
})
