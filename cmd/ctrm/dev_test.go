package main

import (
	"net/http"
	"testing"
)

func TestDevPrintsTheAddressOfTheConsole(t *testing.T) {
	dev := operator(t).start("dev", "--peers", "1")
	dev.await("Open the console")
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, dev.await(urlPattern), nil)
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Accept", "text/html")
	reply, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	reply.Body.Close()
	if got := reply.Header.Get("Content-Type"); reply.StatusCode != http.StatusOK || got != "text/html; charset=utf-8" {
		t.Errorf("got %s, %s", reply.Status, got)
	}
	dev.stopsCleanly()
}
