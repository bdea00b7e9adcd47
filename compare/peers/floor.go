package main

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/load"
)

func floors(ctx context.Context, t *trial) (figures, error) {
	cfg := load.Config{Workers: 1, Duration: min(t.duration, 500*time.Millisecond)}
	synced, err := fsyncFloor(ctx, cfg, t.fleet.dir)
	if err != nil {
		return nil, err
	}
	echoed, err := loopbackFloor(ctx, cfg)
	if err != nil {
		return nil, err
	}
	return figures{
		{"fsync_" + p50, synced.Latency.Millis(50)}, {"fsync_" + p99, synced.Latency.Millis(99)},
		{"loopback_" + p50, echoed.Latency.Millis(50)}, {"loopback_" + p99, echoed.Latency.Millis(99)},
	}, nil
}

func fsyncFloor(ctx context.Context, cfg load.Config, dir string) (load.Result, error) {
	file, err := os.Create(filepath.Join(dir, "floor"))
	if err != nil {
		return load.Result{}, err
	}
	defer file.Close()
	patch := make([]byte, patchSize)
	return load.Run(ctx, cfg, func(_ context.Context, _ int, n uint64) error {
		load.Fill(patch, n)
		if _, err := file.Write(patch); err != nil {
			return err
		}
		return file.Sync()
	})
}

func loopbackFloor(ctx context.Context, cfg load.Config) (load.Result, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return load.Result{}, err
	}
	var echo sync.WaitGroup
	defer echo.Wait()
	defer listener.Close()
	echo.Go(func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			// The wrappers rule out splice, which no server could use.
			_, _ = io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn})
		}
	})
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return load.Result{}, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		return load.Result{}, err
	}
	patch := make([]byte, patchSize)
	return load.Run(ctx, cfg, func(context.Context, int, uint64) error {
		if _, err := conn.Write(patch); err != nil {
			return err
		}
		_, err := io.ReadFull(conn, patch)
		return err
	})
}
