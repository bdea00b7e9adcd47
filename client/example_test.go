package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

// startCluster stands in for "ctrm dev", and returns its peers' addresses.
func startCluster() (addresses []string, stop func() error) {
	cluster, err := devcluster.Start(context.Background(), devcluster.Config{Peers: 3, HTTP: "127.0.0.1:0"})
	if err != nil {
		log.Fatal(err)
	}
	for _, peer := range cluster.Peers() {
		addresses = append(addresses, peer.URL())
	}
	return addresses, cluster.Close
}

func Example() {
	addresses, stop := startCluster()
	defer func() { _ = stop() }()
	c, err := client.New(addresses)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	ctx := context.Background()

	// An editor that is behind is told so, and sends its patch again.
	if _, err := c.Append(ctx, "notes", client.TextPatch(client.Splice{Inserted: "world"}), client.OfType(client.Text)); err != nil {
		log.Fatal(err)
	}
	patch := client.TextPatch(client.Splice{Inserted: "Hello, "})
	_, err = c.Append(ctx, "notes", patch, client.Expect(0))
	if e, ok := errors.AsType[*client.Error](err); ok && errors.Is(e, client.ErrConflict) {
		_, err = c.Append(ctx, "notes", patch, client.Expect(e.Timestamp))
	}
	if err != nil {
		log.Fatal(err)
	}

	for patch, err := range c.Watch(ctx, "notes", 0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(patch.Timestamp, string(patch.Data))
		if patch.Timestamp == 2 {
			break
		}
	}
	doc, err := c.Get(ctx, "notes")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(doc.Content))
	// Output:
	// 1 [[0,0,"world"]]
	// 2 [[0,0,"Hello, "]]
	// Hello, world
}
