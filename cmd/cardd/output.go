package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

func wantsJSON(cmd *cobra.Command) bool {
	wanted, _ := cmd.Flags().GetBool("json")
	return wanted
}

// reported marks a command whose JSON is out. If it then fails, as `doctor` does, that stays the only object.
const reported = "reported"

// report prints a result: as JSON with --json, and otherwise through plain.
func report(cmd *cobra.Command, result any, plain func(io.Writer)) error {
	out := bufio.NewWriter(cmd.OutOrStdout())
	if wantsJSON(cmd) {
		cmd.Annotations = map[string]string{reported: "true"}
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		if err := encoder.Encode(result); err != nil {
			return err
		}
	} else {
		plain(out)
	}
	return out.Flush()
}

// say reports a result with one sentence. A nil result stands for success.
func say(cmd *cobra.Command, result any, format string, args ...any) error {
	if result == nil {
		result = map[string]bool{"ok": true}
	}
	return report(cmd, result, func(w io.Writer) { fmt.Fprintln(w, text.Safe(fmt.Sprintf(format, args...))) })
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func addYesFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolP("yes", "y", false, "do not ask first")
	return cmd
}

var errDeclined = errors.New("nothing was changed")

// confirm asks before a step that cannot be undone.
func confirm(cmd *cobra.Command, format string, args ...any) error {
	if yes, _ := cmd.Flags().GetBool("yes"); yes {
		return nil
	}
	warning := text.Safe(fmt.Sprintf(format, args...))
	if !isTerminal(os.Stdin) {
		return usageError("%s There is no terminal to ask on; add --yes to go ahead.", warning)
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "%s Go ahead? [y/N] ", warning)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-cmd.Context().Done():
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	}
	return errDeclined
}

// progressBar shows a long operation on a terminal, and nothing elsewhere.
type progressBar struct {
	label string
	bar   *progressbar.ProgressBar
}

func (p *progressBar) update(e api.Event) {
	if e.Total <= 0 || !isTerminal(os.Stderr) {
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(e.Total,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(p.label),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond))
	}
	if p.bar.GetMax64() != e.Total {
		p.bar.ChangeMax64(e.Total)
	}
	_ = p.bar.Set64(min(e.Done, e.Total))
}

func (p *progressBar) close() {
	if p.bar != nil {
		fmt.Fprintln(os.Stderr)
	}
}
