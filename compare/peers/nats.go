package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	natsStream = "docs"
	// natsStored starts the subjects of the stream, and natsLive those on which
	// it republishes what it has stored.
	natsStored = "d."
	natsLive   = "live."
	// natsBatch is how many messages a reader asks for at a time. They fit well
	// into the 64 MB that a server queues for a client.
	natsBatch = 50_000
	// natsPatience is for a request that a server without a leader drops.
	natsPatience = time.Second
)

func natsSubject(document int) string { return natsStored + strconv.Itoa(document) }

type natsCluster struct {
	names, addresses []string
	use              usage
	created          bool
}

// natsStarter returns a start for servers that sync before they acknowledge, or
// for those with the default of every two minutes. No monitoring port is opened.
func natsStarter(syncAlways bool) func(context.Context, *fleet, usage) (cluster, error) {
	return func(_ context.Context, f *fleet, use usage) (cluster, error) {
		clients, err1 := f.reserve()
		routes, err2 := f.reserve()
		if err := errors.Join(err1, err2); err != nil {
			return nil, err
		}
		c := &natsCluster{addresses: clients, use: use}
		for i := range clusterSize {
			c.names = append(c.names, fmt.Sprint("n", i+1))
			sync := ""
			if syncAlways {
				sync = ", sync_interval: always"
			}
			config := fmt.Sprintf("server_name: %s\nlisten: %q\njetstream { store_dir: %q%s }\ncluster { name: bench, listen: %q, routes: [\"nats://%s\"] }\n",
				c.names[i], clients[i], f.dataDir(i), sync, routes[i], strings.Join(routes, `", "nats://`))
			path := f.dataDir(i) + ".conf"
			if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
				return nil, err
			}
			if err := f.add("--config", path); err != nil {
				return nil, err
			}
		}
		return c, nil
	}
}

// leader also creates the stream, since there is nothing to lead before that.
func (c *natsCluster) leader(ctx context.Context) (int, error) {
	var s *natsSession
	for i := range c.addresses {
		var err error
		if s, err = c.connect(i); err != nil {
			return 0, err
		}
		defer s.close()
	}
	ctx, cancel := context.WithTimeout(ctx, natsPatience)
	defer cancel()
	if !c.created {
		// A cheap request finds out sooner whether the servers have elected anyone.
		brief, cancel := context.WithTimeout(ctx, natsPatience/10)
		defer cancel()
		if _, err := s.js.AccountInfo(brief); err != nil {
			return 0, err
		}
		config := jetstream.StreamConfig{
			Name: natsStream, Subjects: []string{natsStored + "*"}, Storage: jetstream.FileStorage, Replicas: clusterSize,
			AllowDirect: c.use == history,
		}
		if c.use == broadcast {
			config.RePublish = &jetstream.RePublish{Source: natsStored + "*", Destination: natsLive + "{{wildcard(1)}}"}
		}
		if _, err := s.js.CreateStream(ctx, config); err != nil {
			return 0, err
		}
		c.created = true
	}
	stream, err := s.js.Stream(ctx, natsStream)
	if err != nil {
		return 0, err
	}
	group := stream.CachedInfo().Cluster
	behind := func(p *jetstream.PeerInfo) bool { return !p.Current || p.Offline || p.Lag > 0 }
	if group == nil || !slices.Contains(c.names, group.Leader) || len(group.Replicas) != clusterSize-1 || slices.ContainsFunc(group.Replicas, behind) {
		return 0, errors.New("the stream lacks a leader, or a replica is behind")
	}
	return slices.Index(c.names, group.Leader), nil
}

func (c *natsCluster) dial(members ...int) (session, error) { return c.connect(members[0]) }

func (c *natsCluster) connect(member int) (*natsSession, error) {
	conn, err := nats.Connect("nats://"+c.addresses[member], nats.NoReconnect())
	if err != nil {
		return nil, err
	}
	js, err := jetstream.New(conn)
	if err != nil {
		conn.Close()
		return nil, err
	}
	return &natsSession{c, conn, js}, nil
}

type natsSession struct {
	cluster *natsCluster
	conn    *nats.Conn
	js      jetstream.JetStream
}

func (s *natsSession) close() { s.conn.Close() }

func natsID(u update) jetstream.PublishOpt { return jetstream.WithMsgID(strconv.FormatUint(u.id, 36)) }

func (s *natsSession) append(ctx context.Context, u update) error {
	_, err := s.js.Publish(ctx, natsSubject(u.document), u.patch, natsID(u))
	return err
}

func (s *natsSession) fill(ctx context.Context, updates []update) (err error) {
	acks := make([]jetstream.PubAckFuture, len(updates))
	for i, u := range updates {
		if acks[i], err = s.js.PublishAsync(natsSubject(u.document), u.patch, natsID(u)); err != nil {
			return err
		}
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// latest asks the leader, which is as near to linearizable as NATS comes: any
// replica may answer a direct get. It sends what Stream.GetLastMsgForSubject
// does, and decodes less.
func (s *natsSession) latest(ctx context.Context, document int) (uint64, error) {
	request := fmt.Appendf(nil, `{"last_by_subj":%q}`, natsSubject(document))
	msg, err := s.conn.RequestWithContext(ctx, "$JS.API.STREAM.MSG.GET."+natsStream, request)
	if err != nil {
		return 0, err
	}
	var reply struct {
		Error   *jetstream.APIError
		Message struct{ Seq uint64 }
	}
	if err = json.Unmarshal(msg.Data, &reply); err == nil && reply.Error != nil {
		err = reply.Error
	}
	return reply.Message.Seq, err
}

func (s *natsSession) watch(ctx context.Context, document int, deliver func([]byte)) error {
	var sub *nats.Subscription
	var err error
	handle := func(msg *nats.Msg) { deliver(msg.Data) }
	if s.cluster.use == broadcast {
		// A message crosses each route once, whatever the number of subscribers.
		sub, err = s.conn.Subscribe(natsLive+strconv.Itoa(document), handle)
	} else {
		// Only the older API has consumers that push, and so need no requests.
		var js nats.JetStreamContext
		if js, err = s.conn.JetStream(nats.MaxWait(time.Minute)); err == nil {
			sub, err = js.Subscribe(natsSubject(document), handle, nats.BindStream(natsStream), nats.OrderedConsumer())
		}
	}
	if err != nil {
		return err
	}
	<-ctx.Done()
	return errors.Join(ctx.Err(), sub.Unsubscribe())
}

func (s *natsSession) readers() []reader {
	return []reader{{"direct_get", s.directGet}, {"consumer", func(ctx context.Context, document, count int, deliver func([]byte)) error {
		return s.consume(ctx, natsSubject(document), count, func(msg jetstream.Msg) error {
			deliver(msg.Data())
			return nil
		})
	}}}
}

// directGet fetches batches of bare payloads. The Go client has no call for it.
func (s *natsSession) directGet(ctx context.Context, document, count int, deliver func([]byte)) error {
	// A batch ends with a message that has no payload, and says where it ended.
	ends := make(chan nats.Header, 1)
	inbox := s.conn.NewInbox()
	sub, err := s.conn.Subscribe(inbox, func(msg *nats.Msg) {
		if len(msg.Data) > 0 {
			deliver(msg.Data)
			return
		}
		select {
		case ends <- msg.Header:
		default:
		}
	})
	if err != nil {
		return err
	}
	defer func() { _ = sub.Unsubscribe() }()
	for last := uint64(0); count > 0; count -= natsBatch {
		request := fmt.Appendf(nil, `{"seq":%d,"next_by_subj":%q,"batch":%d,"no_hdr":true}`, last+1, natsSubject(document), min(count, natsBatch))
		if err := s.conn.PublishRequest("$JS.API.DIRECT.GET."+natsStream, inbox, request); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case end := <-ends:
			if last, err = strconv.ParseUint(end.Get("Nats-Last-Sequence"), 10, 64); err != nil {
				return fmt.Errorf("a batch ended with %v", end)
			}
		}
	}
	return nil
}

// consume reads through a consumer with the settings of an ordered one. NATS
// places that on any replica, so it connects there to spare the messages a hop.
func (s *natsSession) consume(ctx context.Context, filter string, count int, visit func(jetstream.Msg) error) error {
	placed, err := s.js.CreateConsumer(ctx, natsStream, jetstream.ConsumerConfig{
		FilterSubject: filter, AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: time.Minute,
	})
	if err != nil {
		return err
	}
	info := placed.CachedInfo()
	if info.Cluster == nil || !slices.Contains(s.cluster.names, info.Cluster.Leader) {
		return errors.New("the consumer is on no known server")
	}
	near, err := s.cluster.connect(slices.Index(s.cluster.names, info.Cluster.Leader))
	if err != nil {
		return err
	}
	defer near.close()
	consumer, err := near.js.Consumer(ctx, natsStream, info.Name)
	if err != nil {
		return err
	}
	done := make(chan error, 1)
	running, err := consumer.Consume(func(msg jetstream.Msg) {
		if count <= 0 {
			return
		}
		count--
		if err := visit(msg); err != nil || count == 0 {
			count = 0
			done <- err
		}
	}, jetstream.PullMaxMessages(natsBatch))
	if err != nil {
		return err
	}
	defer running.Stop()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *natsSession) scan(ctx context.Context, visit func(int, []byte) error) error {
	stream, err := s.js.Stream(ctx, natsStream)
	if err != nil || stream.CachedInfo().State.Msgs == 0 {
		return err
	}
	return s.consume(ctx, "", int(stream.CachedInfo().State.Msgs), func(msg jetstream.Msg) error {
		document, err := strconv.Atoi(strings.TrimPrefix(msg.Subject(), natsStored))
		if err != nil {
			return fmt.Errorf("%w: %q", errForeign, msg.Subject())
		}
		return visit(document, msg.Data())
	})
}
