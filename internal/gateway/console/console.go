// Package console holds the web console: its page, scripts and styles, which are
// served as they are written, and what its buttons need of a development cluster.
// It knows nothing of routes, tokens or how a peer runs.
package console

import (
	"bytes"
	"embed"
	"path"
)

//go:embed static
var static embed.FS

//go:embed index.html
var page []byte

// Page returns the console's HTML. dev says that a Dev stands behind it.
func Page(dev bool) []byte {
	if dev {
		return bytes.Replace(page, []byte("<body>"), []byte("<body data-dev>"), 1)
	}
	return page
}

// Package mime would ask the system, which may call a script plain text.
var contentTypes = map[string]string{
	".js":  "text/javascript; charset=utf-8",
	".css": "text/css; charset=utf-8",
	".svg": "image/svg+xml",
}

// File returns one of the files that the page loads.
func File(name string) (content []byte, contentType string, ok bool) {
	content, err := static.ReadFile("static/" + name)
	return content, contentTypes[path.Ext(name)], err == nil
}

// Dev is a cluster whose peers the console may stop and start. A method that
// changes it returns at once, with an *api.Error if it refuses; Peers shows how
// the change goes.
type Dev interface {
	Peers() []DevPeer
	Stop(name string) error
	Restart(name string) error
	Add() error
}

// State is where a peer of a Dev stands.
type State string

// The states, in the order in which a peer passes through them.
const (
	Starting State = "starting"
	Running  State = "running"
	Stopping State = "stopping"
	Stopped  State = "stopped"
)

// DevPeer describes a peer of a Dev.
type DevPeer struct {
	Name  string `json:"name"`
	State State  `json:"state"`
	// Peer, its ID, and URL are empty until it has first run.
	Peer string `json:"peer"`
	URL  string `json:"url"`
	// Error says why its last start or stop failed.
	Error string `json:"error,omitempty"`
}
