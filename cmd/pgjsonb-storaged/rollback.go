package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/storage"
)

type rollbackFlags struct {
	to          moment.Moment
	yes, dryRun bool
	user, note  string
}

func rollbackCommand(log *slog.Logger) *cobra.Command {
	var f rollbackFlags
	cmd := &cobra.Command{
		Use:   "rollback --to TIME",
		Short: "Put the whole site back to an earlier moment, in one new commit",
		Long: "Put the whole site back to an earlier moment, in one new commit.\n\n" +
			"It runs beside the daemons. It first shows what it would revert, and asks.\n" +
			"History is not rewritten, so a rollback can itself be rolled back.",
		Example: "  " + program + ` rollback --to "2026-12-24 09:30"` + "\n  " + program + " rollback --to 2h --dry-run",
		Args: func(cmd *cobra.Command, args []string) error {
			if f.to.TID == 0 {
				return errors.New("rollback needs --to, with the moment to go back to")
			}
			return noArguments(cmd, args)
		},
	}
	flags := cmd.Flags()
	momentFlag(flags, &f.to, "to", "the moment to go back to")
	flags.BoolVar(&f.dryRun, "dry-run", false, "only show what would be reverted")
	flags.BoolVar(&f.yes, "yes", false, "do not ask")
	flags.StringVar(&f.user, "user", "", "the transaction's user (default: yours)")
	flags.StringVar(&f.note, "note", "", "the transaction's description (default: the command)")
	config.CommandLineOnly(flags, "yes")
	withDatabase(cmd, log, f.run)
	return cmd
}

func (f *rollbackFlags) run(ctx context.Context, db *database) error {
	if !f.dryRun {
		if err := refuseReadOnly(ctx, db); err != nil {
			return err
		}
	}
	if err := db.checkSchema(ctx, f.dryRun); err != nil {
		return err
	}
	s, err := storage.Open(ctx, db.DB, storage.Config{Mode: db.mode, Log: db.log})
	if err != nil {
		return err
	}
	past, err := holdPast(ctx, s, f.to) // also while the question waits for its answer
	if err != nil {
		return err
	}
	defer past.Close()
	since, err := mend.ChangesBetween(ctx, db.DB, past.TID, past.Last)
	if err != nil {
		return err
	}
	if since.Transactions == 0 {
		fmt.Printf("Nothing has been committed since %s.\n", f.to)
		return nil
	}
	printChanges(f.to, since)
	if f.dryRun {
		return nil
	}
	if !f.yes {
		if err := confirm(ctx, "Revert these, and whatever is committed meanwhile?"); err != nil {
			return err
		}
	}
	return f.commit(ctx, s, past)
}

const readOnlySQL = `SELECT current_setting('transaction_read_only')::boolean`

// refuseReadOnly comes before the question, which would be asked in vain.
func refuseReadOnly(ctx context.Context, db *database) error {
	var readOnly bool
	if err := db.QueryRow(ctx, readOnlySQL).Scan(&readOnly); err != nil {
		return fmt.Errorf("ask whether the database can be written: %w", err)
	}
	if readOnly {
		return errors.New("this connection can only read, as on a standby: connect to the primary, or give --dry-run")
	}
	return nil
}

func (f *rollbackFlags) commit(ctx context.Context, s *storage.Storage, past *storage.Past) error {
	f.user = cmp.Or(f.user, operatorName())
	note := cmp.Or(f.note, fmt.Sprintf("%s rollback to %s", program, f.to))
	var bars phases
	commit, err := mend.RollBack(ctx, s, past, storage.Metadata{User: []byte(f.user), Description: []byte(note)}, bars.show)
	bars.close()
	if gone, ok := errors.AsType[*storage.TooEarlyError](err); ok {
		return explainTooEarly(f.to, gone)
	}
	if err != nil {
		return err
	}
	fmt.Printf("The site is as it was at %s. Committed %s, with %s.\n", f.to, commit.TID, counted(int64(len(commit.OIDs)), "object"))
	if commit.Prev != past.Last {
		fmt.Println("What was committed after the list above was made has been reverted too.")
	}
	fmt.Printf("To take this rollback back, run it again with --to %s\n", commit.Prev)
	return nil
}

func printChanges(to moment.Moment, since mend.Changes) {
	fmt.Printf("Going back to %s reverts %s by %s, which changed %s.\n",
		to, counted(since.Transactions, "transaction"), counted(since.Users, "user"), counted(since.Objects, "object"))
	fmt.Println("\nTransactions by user:")
	for _, tally := range since.ByUser {
		fmt.Printf("  %9s  %s\n", humanize.Comma(tally.Count), table.Printable(cmp.Or(tally.Name, "(none)")))
	}
	fmt.Println("\nObjects by class:")
	for _, tally := range since.ByClass {
		fmt.Printf("  %9s  %s\n", humanize.Comma(tally.Count), table.Printable(cmp.Or(tally.Name, "(unknown)")))
	}
	fmt.Println("\nTransactions, oldest first:")
	for i, entry := range since.Ends {
		if skipped := since.Transactions - int64(len(since.Ends)); skipped > 0 && i == len(since.Ends)/2 {
			fmt.Printf("  … and %s more\n", humanize.Comma(skipped))
		}
		fmt.Printf("  %s  %s  %s  %s\n", moment.Spell(entry.TID), entry.TID, table.Printable(entry.User), table.Printable(entry.Description))
	}
	fmt.Println()
}

func counted(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// confirm returns nil only if the answer on standard input is yes.
func confirm(ctx context.Context, question string) error {
	fmt.Printf("%s Type yes to go on: ", question)
	answers := make(chan string, 1)
	go func() { // a read from a terminal cannot be cancelled, so it may last until the process ends
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // with no input, there is no yes
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		fmt.Println()
		return ctx.Err()
	case answer := <-answers:
		if answer == "yes" || answer == "y" {
			return nil
		}
	}
	fmt.Println()
	return errors.New("nothing was changed, since the answer was not yes; a script can give --yes")
}
