package rig

import (
	"bufio"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

const qemuPrompt = "qemu-io> "

// QEMU is QEMU's own initiator, with its default settings.
type QEMU struct {
	input  io.WriteCloser
	output *bufio.Reader
}

// OpenWithQEMU logs in to the volume of a URL, until the test ends.
func OpenWithQEMU(t testing.TB, url string) *QEMU {
	t.Helper()
	testenv.Need(t, "qemu-io")
	command := exec.CommandContext(t.Context(), "qemu-io", "-f", "raw", url)
	input, err := command.StdinPipe()
	Must(t, err)
	output, err := command.StdoutPipe()
	Must(t, err)
	command.Stderr = command.Stdout
	Must(t, command.Start())
	t.Cleanup(func() { _ = command.Wait() }) // the context kills it
	q := &QEMU{input, bufio.NewReader(output)}
	Must(t, q.awaitPrompt())
	return q
}

// Do runs qemu-io's commands, and waits for each.
func (q *QEMU) Do(commands ...string) error {
	for _, command := range commands {
		if _, err := fmt.Fprintln(q.input, command); err != nil {
			return err
		}
		if err := q.awaitPrompt(); err != nil {
			return fmt.Errorf("%s: %w", command, err)
		}
	}
	return nil
}

func (q *QEMU) awaitPrompt() error {
	var said string
	for !strings.HasSuffix(said, qemuPrompt) {
		word, err := q.output.ReadString(' ')
		if said += word; err != nil {
			return fmt.Errorf("qemu-io ended: %s", said)
		}
	}
	if lower := strings.ToLower(said); strings.Contains(lower, "fail") || strings.Contains(lower, "error") {
		return fmt.Errorf("qemu-io said: %s", said)
	}
	return nil
}

// Close logs out.
func (q *QEMU) Close() {
	_ = q.input.Close() // it may have ended
	_, _ = io.Copy(io.Discard, q.output)
}
