package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// scribbler writes and trims at random, and knows what the volume must hold.
type scribbler struct {
	random *rand.Rand
	want   []byte
	// The command without an answer may have left each of its sectors old or new.
	pending   []byte
	pendingAt int
}

// run goes on until the session ends, and calls reached after that many commands.
func (m *scribbler) run(t *testing.T, s *initiator.Session, commands int, reached func()) {
	for i := 0; ; i++ {
		if i == commands {
			reached()
		}
		length := 512 * (1 + m.random.IntN(400))
		m.pendingAt = 512 * m.random.IntN((len(m.want)-length)/512)
		m.pending = rig.Random(m.random.Uint64(), length)
		command := func() error { return s.Write(t.Context(), m.pending, int64(m.pendingAt)) }
		if m.random.IntN(5) == 0 {
			clear(m.pending)
			command = func() error { return s.Unmap(t.Context(), int64(m.pendingAt), int64(length)) }
		}
		err := command()
		for rig.Retryable(err) {
			err = command()
		}
		if errors.Is(err, initiator.ErrClosed) {
			return
		}
		rig.Must(t, err)
		copy(m.want[m.pendingAt:], m.pending)
	}
}

func (m *scribbler) check(t *testing.T, s *initiator.Session) {
	t.Helper()
	got := make([]byte, len(m.pending))
	rig.Retry(t, func() error { return s.Read(t.Context(), got, int64(m.pendingAt)) })
	for i := 0; i < len(got); i += 512 {
		if bytes.Equal(got[i:i+512], m.pending[i:i+512]) {
			copy(m.want[m.pendingAt+i:], got[i:i+512])
		}
	}
	rig.Expect(t, s, m.want, 0)
}

// qemuCheck accepts leaked clusters, which exit status 3 stands for, and no corruption.
func qemuCheck(t *testing.T, path string) {
	t.Helper()
	output, err := exec.Command("qemu-img", "check", "-U", "-f", "qcow2", path).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != 3) {
		t.Fatalf("qemu-img check %s: %v\n%s", path, err, output)
	}
}

// repairedCopy is an open layer as QEMU can read it.
func repairedCopy(t *testing.T, n *rig.Node, path string) string {
	t.Helper()
	rig.Run(t, "cp", path, path+".copy")
	n.Cardd("image", "repair", path+".copy")
	return path + ".copy"
}

func TestACrashedCloneIsRepairedWithoutANode(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	base, want := rig.Image(t, 1, 2*mib)
	n := rig.Start(t, 1, rig.M{"name": "base", "backend": base, "read_only": true}).Nodes[0]
	n.Cardd("volume", "create", "vm", "--from", "base")
	top := n.Volume("vm").Layers[0].Backend
	write := func(off int) {
		copy(want[off:], rig.Random(uint64(off), 4096))
		rig.Write(t, n.Login("vm"), want[off:off+4096], int64(off))
	}
	agrees := func() {
		expected := filepath.Join(t.TempDir(), "want")
		rig.Must(t, os.WriteFile(expected, want, 0o600))
		rig.Run(t, "qemu-img", "check", "-f", "qcow2", top)
		rig.Run(t, "qemu-img", "compare", "-f", "qcow2", "-F", "raw", top, expected)
	}
	write(512)
	n.Refuses("stop the node", "image", "repair", top)
	n.Kill()
	if output, err := exec.Command("qemu-img", "info", top).CombinedOutput(); err == nil || !strings.Contains(string(output), "cardd image repair") {
		t.Errorf("QEMU does not name the command: %s", output)
	}
	n.Cardd("image", "repair", top)
	agrees()

	n.Start()
	rig.Expect(t, n.Login("vm"), want, 0)
	write(mib)
	n.Stop()
	agrees()
}

func TestQEMUAgreesAfterKills(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	const seed, size = 1, 16 * mib
	random := rand.New(rand.NewPCG(seed, 0))
	model := &scribbler{random: rand.New(rand.NewPCG(seed, 1)), want: rig.Random(seed, size)}
	n := rig.Start(t, 1).Nodes[0]
	n.Cardd("volume", "create", "db", "--size", fmt.Sprint(size))
	rig.Write(t, n.Login("db"), model.want, 0)
	for round := range 16 {
		operation := []string{"snapshot", "create", "db", fmt.Sprint("s", round)}
		if snapshots := n.Volume("db").Snapshots; len(snapshots) > 2 {
			operation = []string{"snapshot", "delete", "db", snapshots[1+random.IntN(len(snapshots)-1)].Name, "--yes"}
		}
		// The kill falls before, within or after the operation.
		killed, delay := make(chan struct{}), time.Duration(random.IntN(1<<(12+round%8)))*time.Microsecond
		model.run(t, n.Login("db"), 20+random.IntN(60), func() {
			time.AfterFunc(delay, n.Kill)
			go func() {
				defer close(killed)
				_, _ = n.Try(operation...)
			}()
		})
		<-killed
		n.Kill()

		n.Start()
		model.check(t, n.Login("db"))
		awaitMerge(t, n, "db", func(m *api.Merge) bool { return m == nil }) // one that was cut short goes on, and changes the files
		layers := n.Volume("db").Layers
		if layers[0].Format == "qcow2" {
			layers[0].Backend = repairedCopy(t, n, layers[0].Backend)
		}
		for _, layer := range layers {
			if layer.Format == "qcow2" {
				qemuCheck(t, layer.Backend)
			}
		}
		rig.Run(t, "qemu-img", "compare", "-U", "-f", layers[0].Format, "-F", "raw", layers[0].Backend, n.URL("db"))
		if _, err := n.Try(operation...); err != nil && !strings.Contains(err.Error(), "no snapshot") {
			t.Fatalf("round %d, repeating: %v", round, err)
		}
		model.check(t, n.Login("db"))
	}
}
