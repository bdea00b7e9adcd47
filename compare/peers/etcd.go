package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
)

const (
	// etcdTxnOps is the most that a server takes in one transaction by default.
	etcdTxnOps = 128
	etcdPage   = 10_000
)

// etcdPrefix starts the keys of a document.
func etcdPrefix(document int) string {
	return string(binary.BigEndian.AppendUint32(nil, uint32(document)))
}

// etcdKey gives each update a key of its own. A history is then one range, and
// a repeated put does no harm.
func etcdKey(document int, nth uint64) string {
	return string(binary.BigEndian.AppendUint32([]byte(etcdPrefix(document)), uint32(nth)))
}

type etcdCluster struct{ addresses []string }

// startEtcd opens no port but those for clients, which has the metrics too, and
// for peers.
func startEtcd(_ context.Context, f *fleet, _ usage) (cluster, error) {
	clients, err1 := f.reserve()
	peers, err2 := f.reserve()
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	var initial []string
	for i, address := range peers {
		initial = append(initial, fmt.Sprintf("e%d=http://%s", i+1, address))
	}
	for i := range clusterSize {
		err := f.add("--name", fmt.Sprint("e", i+1), "--data-dir", f.dataDir(i), "--initial-cluster", strings.Join(initial, ","),
			"--listen-client-urls", "http://"+clients[i], "--advertise-client-urls", "http://"+clients[i],
			"--listen-peer-urls", "http://"+peers[i], "--initial-advertise-peer-urls", "http://"+peers[i],
			// Under load it would otherwise spend time on a warning for each slow request.
			"--log-level", "error")
		if err != nil {
			return nil, err
		}
	}
	return etcdCluster{clients}, nil
}

func (c etcdCluster) leader(ctx context.Context) (int, error) {
	var statuses []*clientv3.StatusResponse
	for i := range c.addresses {
		// This fails at once on a closed port, where gRPC would back off for a second.
		if err := getJSON(ctx, "http://"+c.addresses[i]+"/version", nil); err != nil {
			return 0, err
		}
		status, err := c.status(ctx, i)
		if err != nil {
			return 0, err
		}
		statuses = append(statuses, status)
	}
	leader := slices.IndexFunc(statuses, func(s *clientv3.StatusResponse) bool { return s.Header.MemberId == s.Leader })
	if leader < 0 || slices.ContainsFunc(statuses, func(s *clientv3.StatusResponse) bool {
		return s.Leader != statuses[leader].Leader || s.RaftAppliedIndex < statuses[leader].RaftIndex
	}) {
		return 0, errors.New("there is no leader, or a member is behind")
	}
	return leader, nil
}

func (c etcdCluster) status(ctx context.Context, member int) (*clientv3.StatusResponse, error) {
	s, err := c.connect(member)
	if err != nil {
		return nil, err
	}
	defer s.close()
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return s.client.Status(ctx, c.addresses[member])
}

func (c etcdCluster) dial(members ...int) (session, error) { return c.connect(members[0]) }

func (c etcdCluster) connect(member int) (etcdSession, error) {
	cl, err := clientv3.New(clientv3.Config{Endpoints: []string{c.addresses[member]}, Logger: zap.NewNop()})
	return etcdSession{cl}, err
}

type etcdSession struct{ client *clientv3.Client }

func (s etcdSession) close() { s.client.Close() }

func (s etcdSession) append(ctx context.Context, u update) error {
	_, err := s.client.Put(ctx, etcdKey(u.document, u.nth), string(u.patch))
	return err
}

// fill need not keep an order in time, since the keys give it.
func (s etcdSession) fill(ctx context.Context, updates []update) error {
	group, ctx := errgroup.WithContext(ctx)
	for chunk := range slices.Chunk(updates, etcdTxnOps) {
		group.Go(func() error {
			puts := make([]clientv3.Op, len(chunk))
			for i, u := range chunk {
				puts[i] = clientv3.OpPut(etcdKey(u.document, u.nth), string(u.patch))
			}
			_, err := s.client.Txn(ctx).Then(puts...).Commit()
			return err
		})
	}
	return group.Wait()
}

// latest is a get of one key without its value, linearizable by default.
func (s etcdSession) latest(ctx context.Context, document int) (uint64, error) {
	res, err := s.client.Get(ctx, etcdKey(document, 0), clientv3.WithKeysOnly())
	if err != nil || len(res.Kvs) == 0 {
		return 0, err
	}
	return uint64(res.Kvs[0].ModRevision), nil
}

// watch shares one gRPC stream with the client's other watches.
func (s etcdSession) watch(ctx context.Context, document int, deliver func([]byte)) error {
	for res := range s.client.Watch(ctx, etcdPrefix(document), clientv3.WithPrefix()) {
		if err := res.Err(); err != nil {
			return err
		}
		for _, event := range res.Events {
			deliver(event.Kv.Value)
		}
	}
	return errors.Join(errors.New("the watch was closed"), ctx.Err())
}

func (s etcdSession) readers() []reader {
	return []reader{{"ranges", s.ranges}, {"range_stream", func(ctx context.Context, document, _ int, deliver func([]byte)) error {
		return s.stream(ctx, etcdPrefix(document), func(kv *mvccpb.KeyValue) error {
			deliver(kv.Value)
			return nil
		})
	}}}
}

// ranges bounds each page by keys: with a limit the server would count all the
// keys that follow.
func (s etcdSession) ranges(ctx context.Context, document, count int, deliver func([]byte)) error {
	for from := uint64(0); from < uint64(count); from += etcdPage {
		res, err := s.client.Get(ctx, etcdKey(document, from), clientv3.WithRange(etcdKey(document, from+etcdPage)))
		if err != nil {
			return err
		}
		for _, kv := range res.Kvs {
			deliver(kv.Value)
		}
	}
	return nil
}

func (s etcdSession) stream(ctx context.Context, prefix string, visit func(*mvccpb.KeyValue) error) error {
	chunks, err := s.client.GetStream(ctx, prefix, clientv3.WithPrefix())
	if err != nil {
		return err
	}
	// The client's goroutine ends only once its channel is drained.
	for chunk := range chunks {
		if err == nil {
			err = chunk.Err()
		}
		for i := 0; err == nil && i < len(chunk.Kvs); i++ {
			err = visit(chunk.Kvs[i])
		}
	}
	return err
}

func (s etcdSession) scan(ctx context.Context, visit func(int, []byte) error) error {
	return s.stream(ctx, "", func(kv *mvccpb.KeyValue) error {
		if len(kv.Key) != len(etcdKey(0, 0)) {
			return fmt.Errorf("%w: %q", errForeign, kv.Key)
		}
		return visit(int(binary.BigEndian.Uint32(kv.Key)), kv.Value)
	})
}
