package main

// fault is a mistake that the simulation must catch.
type fault struct {
	name  string
	edits []edit
}

const consensus = "group/internal/consensus/"

// faults are planted by edits to files under the module's root.
var faults = []fault{
	// Each of these breaks one rule of the protocol.
	{"commit-without-majority", []edit{{
		file: consensus + "transport.go",
		old:  "		reply, err = member.Exchange[appendReply](ctx, n.cfg.Line.Bulk, to, message)\n",
		new: `		reply, err = member.Exchange[appendReply](ctx, n.cfg.Line.Bulk, to, message)
		if err != nil && n.lost(to) && l.Err() == nil && l.Members().Votes(to) {
			reply, err = appendReply{Success: true}, nil // a suspected voter counts as having it
		}
`,
	}, {
		// Or the voter would report the damage, before any client could notice.
		file: consensus + "append.go", old: "if end < req.Acked {", new: "if false {",
	}}},
	{"read-without-confirmation", []edit{{
		file: consensus + "reads.go", old: "missing := list.Quorum()", new: "missing := 1",
	}}},
	{"vote-not-synced", []edit{{
		file: consensus + "ballot.go",
		old:  "v.store.Save(v.key, &b)",
		new:  "v.store.Write(store.Buffered, func(w *store.Batch) error { w.Save(v.key, &b); return nil })",
	}}},
	{"forgotten-update-key", []edit{{
		file: "uct/machine.go",
		old:  "w.remember(c.Key, binding{First: first, Last: last, Digest: digest})",
		new:  "_ = binding{First: first, Last: last, Digest: digest}",
	}}},
	{"log-cut-too-early", []edit{{
		file: consensus + "compaction.go", old: "applied, err := n.cfg.Machine.Flush()", new: "applied, err := n.Applied(), error(nil)",
	}}},

	// Each of these takes out a defence.
	{"torn-append", []edit{
		{file: consensus + "transport.go", old: "l := t.leadOf(args.Term)", new: "t.Lead()\nl := t.lead.Load()"},
		{file: consensus + "transport.go", old: "context.WithTimeout(l, appendTimeout)", new: "context.WithTimeout(n.crew, appendTimeout)"},
	}},
	{"half-not-born-after-recovery", []edit{{
		file: consensus + "ballot.go",
		old:  "(b.DroppedAt > Retired || era == 0 && b.DroppedAt == Retired)", new: "b.DroppedAt > 0",
	}}},
	{"removed-voter-has-longest-log", []edit{
		{file: consensus + "transport.go", old: "if l.removes(entry, to) &&", new: "if false &&"},
		{file: consensus + "election.go", old: " || n.applied.Load().Members.Votes(n.self)", new: ""},
	}},
	{"stuck-disk-unnoticed", []edit{{
		file: "group/internal/disk/disk.go", old: "stuck := g.cfg.Store.Stuck()", new: "stuck := false",
	}}},
	{"elections-overrun-slow-disks", []edit{
		{file: consensus + "election.go", old: "leastGrace + 2*n.cfg.Store.SyncTime()", new: "400 * time.Millisecond"},
		{file: consensus + "election.go", old: " || time.Now().Before(v.restUntil)", new: ""},
		{file: consensus + "standing.go", old: "(v.writing || v.term > v.waived && time.Since(v.at) < grace)", new: "time.Since(v.at) < grace"},
		{file: consensus + "standing.go", old: "return func() { set(false) }", new: "return func() {}"},
		{file: consensus + "ballot.go", old: "v.store.Write(store.Buffered,", new: "v.store.Write(store.Synced,"},
	}},
	// The candidate stays one, as Raft would leave it: it neither stands again nor votes.
	{"candidate-keeps-the-winner", []edit{
		{file: consensus + "election.go", old: "if n.Term() > term || n.Lead() != nil {", new: "if n.Term() > term || n.Lead() != nil || n.keepsWinner() {"},
		{file: consensus + "election.go", old: `case !req.Urgent && leader != "" && leader != from:`, new: `case n.keepsWinner(), !req.Urgent && leader != "" && leader != from:`},
		{file: consensus + "election.go", old: "func (n *Node) elect() {", new: `func (n *Node) keepsWinner() bool {
	b, c := n.votes.ballot, n.contact.Load()
	return n.raft.State() == raft.Candidate && b.VotedFor == n.self && b.VoteTerm == n.Term() && c.term == b.VoteTerm && c.leader != n.self
}

func (n *Node) elect() {`},
	}},
	{"half-waits-for-its-sibling", []edit{
		{file: "group/split.go", old: "if split.Index == 0 ||", new: "if true ||"},
		{file: "group/lifecycle.go", old: "		h.crew.Go(func() { h.watchForSplit(r) })\n", new: ""},
	}},
}
