package ctrm_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/client"
)

// Three peers in one program. An update through one is read through another,
// after the first has stopped.
func Example() {
	ctx := context.Background()
	root, err := os.MkdirTemp("", "ctrm")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(root)

	if _, err := ctrm.Init(filepath.Join(root, "a"), ctrm.InitOptions{}); err != nil {
		log.Fatal(err)
	}
	var peers []*ctrm.Peer
	for _, name := range []string{"a", "b", "c"} {
		cfg := ctrm.Config{Dir: filepath.Join(root, name), Listen: "127.0.0.1:0", DisableHTTP: true}
		if len(peers) > 0 {
			cfg.Join, cfg.KeyFile = peers[0].Addresses(), filepath.Join(root, "a", "cluster.key")
		}
		peer, err := ctrm.Start(ctx, cfg)
		if err != nil {
			log.Fatal(err)
		}
		defer peer.Close()
		if err := peer.WaitReady(ctx); err != nil {
			log.Fatal(err)
		}
		peers = append(peers, peer)
	}

	patch := client.TextPatch(client.Splice{Inserted: "Hello"})
	if _, err := peers[0].Client().Append(ctx, "notes", patch, client.OfType(client.Text)); err != nil {
		log.Fatal(err)
	}
	if err := peers[0].Close(); err != nil {
		log.Fatal(err)
	}
	doc, err := peers[2].Client().Get(ctx, "notes")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(doc.Timestamp, string(doc.Content))
	// Output: 1 Hello
}
