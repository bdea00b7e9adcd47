package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/textfile"
)

// maxInput leaves room for the largest patch saved as UTF-32 with its mark.
const maxInput = 4*api.MaxUpdate + 4

func (a *app) appendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "append NAME [PATCH]",
		Short: "Add a patch to a document, and print its timestamp",
		Long: `Add a patch to a document, and print its timestamp once a majority of the
group has it on disk. The first patch creates the document and fixes its type:

  log    any non-empty bytes, kept exactly (the default)
  text   a JSON array of splices [position, deleted, "inserted"], in code points
  json   an RFC 6902 JSON Patch, applied to a value that starts as {}

The patch is the argument, the --file, or standard input if there is neither or
either is "-". A text or json patch may have a byte-order mark or be UTF-16.`,
		Example: `  ctrm append orders 'first order'
  ctrm append notes --type text '[[0,0,"Hello"]]'
  ctrm append config --type json '[{"op":"add","path":"/debug","value":true}]'
  ctrm append orders --file order.bin --expect 1 --key order-42`,
		Args: arguments("NAME", "[PATCH]"),
	}
	file := addPathFlag(cmd, "file", "read the patch from this `FILE`")
	kind := addChoiceFlag(cmd, "type", "", "the document's `TYPE`", string(client.Log), string(client.Text), string(client.JSON))
	expect := addFlag(cmd, "expect", "", "commit only if the document is at timestamp `T` (0 for a new name)", parseTimestamp)
	key := addFlag(cmd, "key", "", "idempotency `KEY`: repeated with it, the update takes effect once", parseKey)
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		raw, from, err := a.readPatch(cmd, args[1:], file.val)
		if err != nil {
			return err
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			patch, t, err := decodePatch(ctx, c, args[0], client.Type(kind.val), raw, from)
			if err != nil {
				return err
			}
			opts := []client.UpdateOption{client.OfType(t)}
			if expect.given {
				opts = append(opts, client.Expect(expect.val))
			}
			if key.given {
				opts = append(opts, client.Key(key.val))
			}
			commit, err := c.Append(ctx, args[0], patch, opts...)
			if e, ok := errors.AsType[*client.Error](err); ok && errors.Is(e, client.ErrOutcomeUnknown) {
				return hintf(err, "Run the same command again with --key %s: the update will take effect once.", shellWord(e.Key))
			}
			if err != nil {
				return err
			}
			return a.printCommit(commit)
		})
	}
	return cmd
}

func (a *app) printCommit(commit client.Commit) error {
	if commit.Duplicate {
		a.notef("This key was committed before; nothing was added.")
	}
	return a.result(struct {
		First     uint64 `json:"first"`
		Last      uint64 `json:"last"`
		Duplicate bool   `json:"duplicate,omitempty"`
	}{commit.First, commit.Last, commit.Duplicate}, "%d", commit.Last)
}

// readPatch returns the bytes that the user gave, and what to call their source.
func (a *app) readPatch(cmd *cobra.Command, args []string, path string) (raw []byte, from string, err error) {
	switch {
	case len(args) > 0 && onCommandLine(cmd, "file"):
		return nil, "", usagef("give the patch as an argument or with --file, not both")
	case len(args) > 0 && args[0] == "":
		return nil, "", usagef("the patch is empty; a patch has at least one byte")
	case len(args) > 0 && args[0] != "-":
		return []byte(args[0]), "the patch", nil
	case len(args) == 0 && path == "" && isTerminal(a.stdin):
		return nil, "", usagef("there is no patch; give it as an argument, with --file, or through a pipe")
	case len(args) > 0 || path == "":
		path = "-"
	}
	in, from, err := a.open(path)
	if err != nil {
		return nil, "", err
	}
	defer in.Close()
	raw, err = io.ReadAll(io.LimitReader(in, maxInput+1))
	switch {
	case len(raw) > maxInput:
		err = refusal(api.TooLarge, "%s holds more than the %d bytes that an update may have; send several updates", from, api.MaxUpdate)
	case len(raw) == 0 && err == nil:
		err = refusal(api.Invalid, "%s is empty; a patch has at least one byte", from)
	}
	return raw, from, err
}

// open opens a file, or standard input for "-", and says what to call it.
func (a *app) open(path string) (in io.ReadCloser, name string, err error) {
	if path == "-" {
		return io.NopCloser(a.stdin), "standard input", nil
	}
	in, err = os.Open(path)
	return in, path, err
}

// decodePatch returns the patch to send and the type under which it was read.
// It asks for the document's type only if the bytes to send depend on it.
func decodePatch(ctx context.Context, c *client.Client, name string, t client.Type, raw []byte, from string) ([]byte, client.Type, error) {
	text, decodeErr := textfile.Decode(raw)
	if t == "" && (decodeErr != nil || !bytes.Equal(text, raw)) {
		var err error
		if t, err = typeOf(ctx, c, name); err != nil {
			return nil, "", err
		}
	}
	switch {
	case t == "" || t == client.Log:
		return raw, t, nil
	case decodeErr != nil:
		return nil, "", refusal(api.BadPatch, "%s: %v", from, decodeErr)
	default:
		return text, t, nil
	}
}

// refusal is an error that a peer would have given, found before sending.
func refusal(code api.Code, format string, args ...any) error {
	return &client.Error{Code: string(code), Detail: fmt.Sprintf(format, args...)}
}
