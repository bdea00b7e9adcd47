package client

import (
	"io"
	"net/http"
)

// tapped returns hc with a tap on the stream under c's WebSocket. The library
// tells neither of bytes short of a full read nor of when a ping has gone out.
func (c *conn) tapped(hc *http.Client) *http.Client {
	t := tapTransport{hc.Transport, c}
	if t.inner == nil {
		t.inner = http.DefaultTransport
	}
	tapped := *hc
	tapped.Transport = t
	return &tapped
}

type tapTransport struct {
	inner http.RoundTripper
	conn  *conn
}

func (t tapTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	res, err := t.inner.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if stream, ok := res.Body.(io.ReadWriteCloser); ok {
		res.Body = tap{stream, t.conn}
	}
	return res, nil
}

type tap struct {
	io.ReadWriteCloser
	conn *conn
}

func (t tap) Read(p []byte) (int, error) {
	n, err := t.ReadWriteCloser.Read(p)
	if n > 0 {
		t.conn.heard.Store(true)
	}
	return n, err
}

func (t tap) Write(p []byte) (int, error) {
	defer signal(t.conn.wrote)
	return t.ReadWriteCloser.Write(p)
}
