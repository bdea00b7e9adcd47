package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/trace"
)

func (a *app) replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay FILE --doc NAME",
		Short: "Replay an editing trace, and check the result",
		Long: `Replay a recorded editing session into a new text document, one patch for each
transaction. Then read the document back, and fail unless it equals endContent.

FILE is JSON, gzipped or plain, or "-" for standard input:

  {"startContent": "", "endContent": "Hi",
   "txns": [{"patches": [[0, 0, "Hi"]]}]}

All of it is checked before anything is sent.`,
		Example: `  ctrm replay sveltecomponent.json.gz --doc svelte
  ctrm replay session.json --doc notes --batch 1`,
		Args: arguments("FILE"),
	}
	doc := addFlag(cmd, "doc", "", "the `NAME` of the document to create", parseName)
	require(cmd, "doc")
	batch := addFlag(cmd, "batch", strconv.Itoa(trace.DefaultBatch), "send up to `N` transactions in one update", countUpTo(api.MaxBatch))
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in, from, err := a.open(args[0])
		if err != nil {
			return err
		}
		defer in.Close()
		t, err := trace.Read(in)
		if err != nil {
			return fmt.Errorf("%s: %w", from, err)
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			return a.replay(ctx, c, t, doc.val, batch.val)
		})
	}
	return cmd
}

func (a *app) replay(ctx context.Context, c *client.Client, t *trace.Trace, name string, batch int) error {
	began := time.Now()
	advance, finish := a.progress(len(t.Patches))
	commit, err := t.Replay(ctx, c, name, trace.Options{Batch: batch, Progress: advance})
	finish()
	elapsed := time.Since(began)

	again := fmt.Sprintf("give another --doc, or first run: ctrm delete %s", shellWord(name))
	switch {
	case err == nil:
	case errors.Is(err, trace.ErrExists):
		return hintf(err, "To replay, %s", again)
	case errors.Is(err, trace.ErrMismatch):
		return err
	case commit.Last > 0 || errors.Is(err, client.ErrOutcomeUnknown):
		return hintf(err, "The replay stopped midway. To start again, %s", again)
	default:
		return err
	}
	return a.result(struct {
		Name         string  `json:"name"`
		Transactions int     `json:"transactions"`
		First        uint64  `json:"first"`
		Last         uint64  `json:"last"`
		Seconds      float64 `json:"seconds"`
	}{name, t.Transactions, commit.First, commit.Last, elapsed.Seconds()},
		"Replayed %d transactions in %v. %q is at timestamp %d and equals endContent.",
		t.Transactions, elapsed.Round(time.Millisecond), name, commit.Last)
}

// progress shows a bar on a terminal. Elsewhere, in a log file say, it writes
// a line for each quarter.
func (a *app) progress(total int) (advance func(done int), finish func()) {
	if !isTerminal(a.stderr) {
		shown := 0
		return func(done int) {
			if quarter := 4 * done / total; quarter > shown {
				shown = quarter
				a.notef("Replaying %3d%% (%d/%d)", 100*done/total, done, total)
			}
		}, func() {}
	}
	bar := progressbar.NewOptions(total,
		progressbar.OptionSetWriter(a.stderr),
		progressbar.OptionSetDescription("Replaying"),
		progressbar.OptionSetWidth(24),
		progressbar.OptionShowCount(),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionThrottle(50*time.Millisecond))
	// A bar that cannot be drawn is no reason to stop a replay.
	return func(done int) { _ = bar.Set(done) }, func() { fmt.Fprintln(a.stderr) }
}
