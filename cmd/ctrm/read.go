package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

func (a *app) getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Print a document's content",
		Long: `Print the content of a text or json document, exactly, with no newline added.
Only on a terminal are control characters escaped and the last line ended.

A log has no content: "ctrm log" prints its patches. With --json, any document
is printed with its type and timestamp.`,
		Example: `  ctrm get notes > notes.txt
  ctrm get notes --at 3
  ctrm get config --json --stale`,
		Args: arguments("NAME"),
	}
	at := addFlag(cmd, "at", "", "the content as it was at timestamp `T`", parseTimestamp)
	stale := addStaleFlag(cmd)
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		opts := stale()
		if at.given {
			opts = append(opts, client.At(at.val))
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			doc, err := c.Get(ctx, args[0], opts...)
			if err != nil {
				return err
			}
			return a.printDocument(doc)
		})
	}
	return cmd
}

func (a *app) printDocument(doc client.Document) (err error) {
	switch {
	case a.json:
		var content any
		switch doc.Type {
		case client.Text:
			content = string(doc.Content)
		case client.JSON:
			content = json.RawMessage(doc.Content)
		}
		return writeJSON(a.out, struct {
			Name      string      `json:"name"`
			Type      client.Type `json:"type"`
			Timestamp uint64      `json:"timestamp"`
			Trimmed   uint64      `json:"trimmed"`
			Content   any         `json:"content"`
		}{doc.Name, doc.Type, doc.Timestamp, doc.Trimmed, content})
	case doc.Type == client.Log:
		a.notef("%q is a log at timestamp %d. A log has no content; \"ctrm log\" prints its patches.", doc.Name, doc.Timestamp)
	case isTerminal(a.stdout) && len(doc.Content) > 0:
		_, err = fmt.Fprintln(a.out, strings.TrimSuffix(escapeText(string(doc.Content)), "\n"))
	default:
		_, err = a.out.Write(doc.Content)
	}
	return err
}

func (a *app) listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "list [PREFIX]",
		Short: "List documents",
		Long: `List the documents whose names start with the prefix, or all of them. Each line
has a name, a type and the latest timestamp, separated by tabs.`,
		Example: `  ctrm list
  ctrm list team/ --json`,
		Args: arguments("[PREFIX]"),
	}
	prefix := addFlag(cmd, "prefix", "", "the `PREFIX`, in place of the argument", parsePrefix)
	stale := addStaleFlag(cmd)
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if onCommandLine(cmd, "prefix") {
				return usagef("give the prefix as an argument or with --prefix, not both")
			}
			if err := prefix.Set(args[0]); err != nil {
				return usageError{err}
			}
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			var rows io.Writer = a.out
			flush := a.out.Flush
			if isTerminal(a.stdout) && !a.json {
				table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
				defer table.Flush() // a.out keeps any error
				rows, flush = table, table.Flush
				fmt.Fprintln(rows, "NAME\tTYPE\tTIMESTAMP")
			}
			count := 0
			for doc, err := range c.List(ctx, prefix.val, stale()...) {
				if err == nil {
					err = a.printListing(rows, doc)
				}
				// A table holds its rows until it is flushed.
				if count++; err == nil && count%api.DefaultPage == 0 {
					err = flush()
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	return cmd
}

func (a *app) printListing(w io.Writer, doc client.Listing) error {
	if a.json {
		return writeJSON(w, api.Doc{Name: doc.Name, Type: api.Type(doc.Type), Timestamp: doc.Timestamp})
	}
	_, err := fmt.Fprintf(w, "%s\t%s\t%d\n", field(doc.Name), doc.Type, doc.Timestamp)
	return err
}
