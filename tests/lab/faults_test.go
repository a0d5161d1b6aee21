package lab

import (
	"bufio"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const takeoverLimit = 20 * time.Second

// awaitWrites waits for the load to recover, and reports its pause.
func (all clusters) awaitWrites(t *testing.T, after string, limit time.Duration) {
	t.Helper()
	all.awaitRewrite(t)
	for _, c := range all {
		pause := c.load.longestPause()
		t.Logf("%s: writes paused for %v after %s", c.name, pause, after)
		if pause > limit {
			t.Errorf("%s: that is longer than %v", c.name, limit)
		}
	}
}

func (all clusters) awaitTakeover(t *testing.T) {
	t.Helper()
	for _, c := range all {
		c.awaitVolume(t, "away from a", func(v api.Volume) bool { return v.Owner != "a" })
		c.load.moveOn()
	}
}

func ownerLosesPower(t *testing.T, l *lab) {
	all, a := l.loaded(t, storages...), l.hosts[0]
	a.powerOff()
	all.awaitWrites(t, "the owner lost power", takeoverLimit)
	all.awaitTakeover(t)
	l.boot(t, a)
	for _, c := range all {
		a.run(t, "serve %s", c.dir)
	}
	all.verify(t)
}

func ownerLosesItsPath(t *testing.T, l *lab) {
	all, a := l.loaded(t, storages...), l.hosts[0]
	l.network.Cut(a.address(), l.server.address())
	all.awaitWrites(t, "the owner lost its path", time.Minute)
	all.awaitTakeover(t)
	all.awaitRewrite(t)
	l.network.Restore()
	for _, c := range all {
		// Once a serves again, its kernel has let go of every old write.
		c.pinTo(t, "a")
	}
	all.verify(t)
}

func ownerLosesItsFence(t *testing.T, l *lab) {
	all := l.loaded(t, nfs4, lun)
	for _, c := range all {
		before := c.awaitHealth(t)
		if c.storage == lun {
			l.hosts[2].run(t, "clear_reservations %s", c.backend)
		} else {
			l.server.run(t, "expire_client %s", l.hosts[0].address())
		}
		c.awaitVolume(t, "in a new term", func(v api.Volume) bool { return v.Term > before.Term })
	}
	all.awaitWrites(t, "the owner lost its lock or reservation", time.Minute)
	for _, c := range all {
		c.awaitFence(t)
	}
	all.verify(t)
}

// awaitFence asks the storage whether the volume is locked or reserved.
func (c *cluster) awaitFence(t *testing.T) {
	t.Helper()
	if c.device != "" {
		c.hosts[2].run(t, "retry is_reserved %s", c.backend)
	} else {
		c.lab.server.run(t, "retry is_locked %s", c.stored)
	}
}

func secondClusterIsRefused(t *testing.T, l *lab) {
	all, host := l.loaded(t, storages...), l.hosts[2]
	for _, c := range all {
		before := c.awaitHealth(t)
		stranger := *c
		stranger.slot, stranger.dir = strangerSlot, c.dir+"-stranger"
		stranger.hosts, stranger.nodes = []*machine{host}, l.slots[strangerSlot].Nodes[2:]
		stranger.launch(t)
		await(t, func() error {
			status, err := stranger.nodes[0].TryStatus()
			if len(status.Volumes) > 0 && status.Volumes[0].State == "online" {
				t.Fatalf("%s: the second cluster serves the volume", c.name)
			}
			_, log, _ := strings.Cut(readFile(t, host.options.Log), strings.TrimPrefix(stranger.dir, "/data/"))
			for line := range strings.Lines(log + "\n" + strings.Join(status.Warnings, "\n")) {
				if strings.Contains(line, "another cluster") || strings.Contains(line, "another cardd cluster") || strings.Contains(line, "not of this cluster") {
					t.Logf("%s: %s", c.name, strings.TrimSpace(line))
					return nil
				}
			}
			return fmt.Errorf("%s: the second cluster names no refusal (%v)", c.name, err)
		})
		clusters{c}.awaitRewrite(t)
		host.run(t, "halt_node %s KILL", stranger.dir)
		if after := c.awaitHealth(t); after.Term != before.Term {
			t.Errorf("%s: the second cluster moved the first from term %d to %d", c.name, before.Term, after.Term)
		}
	}
	all.verify(t)
}

func serverRestarts(t *testing.T, l *lab) {
	all := l.loaded(t, storages...)
	var finish []func()
	var clients []*qemuIO
	for _, c := range all {
		clients = append(clients, openWithQEMU(t, c.nodes[1]))
	}
	l.server.powerOff()
	for _, q := range clients {
		finish = append(finish, q.writeAndRead(t))
	}
	l.boot(t, l.server)
	all.awaitWrites(t, "the server lost power", commandLimit)
	for _, wait := range finish {
		wait()
	}
	for _, c := range all {
		c.awaitFence(t)
	}
	all.verify(t)
}

// qemuIO is QEMU's own initiator, with its default settings.
type qemuIO struct {
	command *exec.Cmd
	input   io.WriteCloser
	output  *bufio.Reader
}

func openWithQEMU(t *testing.T, n *rig.Node) *qemuIO {
	testenv.Need(t, "qemu-io")
	q := &qemuIO{command: exec.CommandContext(t.Context(), "qemu-io", "-f", "raw", n.URL("db"))}
	var err error
	q.input, err = q.command.StdinPipe()
	rig.Must(t, err)
	output, err := q.command.StdoutPipe()
	rig.Must(t, err)
	q.command.Stderr, q.output = q.command.Stdout, bufio.NewReader(output)
	rig.Must(t, q.command.Start())
	if prompt, err := q.output.ReadString('>'); err != nil {
		t.Fatalf("qemu-io: %s", prompt)
	}
	return q
}

// writeAndRead starts I/O beyond the load's blocks, and returns the wait for its success.
func (q *qemuIO) writeAndRead(t *testing.T) (wait func()) {
	_, err := io.WriteString(q.input, "write -P 7 32M 64k\nflush\nread -P 7 32M 64k\n")
	rig.Must(t, err)
	rig.Must(t, q.input.Close())
	return func() {
		said, _ := io.ReadAll(q.output)
		if err := q.command.Wait(); err != nil || !strings.Contains(string(said), "read 65536/65536") {
			t.Errorf("qemu-io: %v\n%s", err, said)
		}
	}
}

func nodesStartInTheGracePeriod(t *testing.T, l *lab) {
	on := chosen(t, nfs3, nfs4)
	l.begin(t, l.hosts...)
	var all clusters
	for _, s := range on {
		all = append(all, l.newCluster(t, s))
	}
	l.server.run(t, "rpc.nfsd 0; rpc.nfsd 8")
	for _, c := range all {
		c.launch(t)
	}
	l.server.run(t, "in_grace")
	for _, c := range all {
		c.awaitHealth(t)
		for _, m := range c.hosts {
			m.run(t, "! cat %s/exits", c.dir)
		}
	}
	all.load(t).verify(t)
}
