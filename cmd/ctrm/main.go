// Command ctrm runs peers of a CTRM cluster and works with its documents.
//
// It owns flags, environment variables, output and exit codes. What a command
// does belongs to the packages that it calls.
package main

import (
	"bufio"
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm"
)

func main() {
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv}
	os.Exit(a.run(context.Background(), os.Args[1:]))
}

// app is one run of the program, and all that it sees of the outside.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	getenv         func(string) string

	// out buffers stdout. It keeps its first error, so a command that ignores
	// a failed write still fails, when run flushes.
	out *bufio.Writer
	// json is the --json flag of whichever command runs.
	json bool
	// started says that the command line was accepted.
	started bool
}

// run executes a command line and returns the exit code.
func (a *app) run(ctx context.Context, args []string) int {
	a.out = bufio.NewWriter(a.stdout)
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !a.started {
		err = usageError{err}
		a.json = a.askedForJSON(args)
	}
	if flushErr := a.out.Flush(); err == nil {
		err = flushErr
	}
	return a.report(cmd, err)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "ctrm",
		Short: "Replicate documents, each with one gap-free order of patches",
		Long: `CTRM replicates documents and gives each one gap-free order of patches:
timestamps 1, 2, 3, … on which every peer agrees.

Every flag can also be set by the CTRM_… variable shown in its help; the flag
wins. The exit code is 0 on success, 1 on failure and 2 on wrong usage.`,
		Example: `  ctrm dev                     # a local cluster; leave it running
  ctrm append orders 'first'   # in another terminal
  ctrm log orders`,
		Version:       ctrm.Version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			err := a.applyEnvironment(cmd)
			a.started = err == nil
			return err
		},
	}
	root.SetOut(a.out)
	root.SetErr(a.stderr)
	root.SetVersionTemplate("ctrm {{.Version}}\n")
	// Without this, "ctrm --json status" would take status for the flag's value.
	root.Flags().AddFlag(hiddenJSONFlag())

	group := func(id, title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: id, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = id
			bindEnvironment(cmd)
			root.AddCommand(cmd)
		}
	}
	group("peers", "Run peers:", a.devCommand(), a.initCommand(), a.serveCommand(), a.tokenCommand(), a.leaveCommand(), a.recoverCommand())
	group("documents", "Work with documents:", a.appendCommand(), a.getCommand(), a.logCommand(),
		a.watchCommand(), a.listCommand(), a.trimCommand(), a.deleteCommand(), a.replayCommand())
	group("backups", "Back up and restore:", a.backupCommand(), a.restoreCommand())
	group("inspect", "Inspect:", a.statusCommand(), a.locateCommand(), a.benchCommand(), a.checkCommand(), a.compareCommand(), a.versionCommand())
	tightenBuiltins(root)
	return root
}

// tightenBuiltins makes an unknown topic or shell wrong usage. Left alone,
// cobra's own commands print some help and succeed.
func tightenBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				_, _, err := root.Find(args)
				return err
			}
		case "completion":
			cmd.RunE = func(*cobra.Command, []string) error {
				return usagef("name a shell: bash, zsh, fish or powershell")
			}
		}
	}
}
