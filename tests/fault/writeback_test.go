package fault

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// The dirty sectors lie apart, so that a replay needs many requests.
const dirtySectors, dirtyStride = 128, 100

// dirtyVolume is a write-back volume at node a, whose disk has stopped before the last writes.
type dirtyVolume struct {
	*stage
	cluster *rig.Cluster
	server  *server
}

func newDirtyVolume(t *testing.T, flush string) *dirtyVolume {
	c, network := housedCluster(t, 3)
	server := newServer(network, "--threads=1", "wdelay=30ms")
	declare(c, rig.M{"name": "x", "backend": server.export("x"), "write": "back", "flush": flush})
	c.Start()
	d := &dirtyVolume{&stage{t, network, c.Nodes[0], c.Nodes[1], c.Nodes[2], &history{volume: "x", initial: original}}, c, server}
	d.move("a")
	p := d.path(d.a)
	testenv.Eventually(t, func() error {
		d.write(p, 1)
		if state := d.a.Volume("x").WriteBack; state == nil || !state.Active || state.Tolerance < 1 {
			return fmt.Errorf("the journal is %+v", state)
		}
		return nil
	})
	testenv.Eventually(t, p.flush)
	server.Signal(syscall.SIGSTOP)
	for i := range dirtySectors {
		d.write(p, i*dirtyStride)
	}
	return d
}

// crash cuts the power of nodes, and of the disk with the requests that it has not begun.
func (d *dirtyVolume) crash(victims ...*rig.Node) {
	for _, n := range victims {
		n.Kill()
		n.LoseJournals()
	}
	d.server.Kill()
	d.server.start()
	for _, n := range victims {
		n.Launch()
	}
}

// onDisk counts the dirty sectors that have reached the disk.
func (d *dirtyVolume) onDisk() (count int) {
	image, err := os.ReadFile(d.server.file("x"))
	rig.Must(d.t, err)
	for i := range dirtySectors {
		if sector := i * dirtyStride; stampsOf(image[offset(sector):][:sectorSize], sector)[0] != original {
			count++
		}
	}
	return count
}

func (d *dirtyVolume) readBack() {
	p := d.path(d.c)
	for i := range dirtySectors {
		d.read(p, i*dirtyStride)
	}
}

func TestKillsDuringReplayLoseNothing(t *testing.T) {
	t.Parallel()
	for _, flush := range []string{"disk", "peers"} {
		t.Run(flush, func(t *testing.T) {
			t.Parallel()
			d := newDirtyVolume(t, flush)
			d.crash(d.a, d.b)
			for before := 0; before < dirtySectors/2; before = d.onDisk() {
				testenv.Eventually(t, func() error {
					if count := d.onDisk(); count < before+dirtySectors/4 {
						return fmt.Errorf("the replay stands at %d sectors", count)
					}
					return nil
				})
				d.server.Signal(syscall.SIGSTOP)
				t.Logf("killed with %d of %d sectors replayed", d.onDisk(), dirtySectors)
				// Node c has the only copy now, so only the others may die.
				d.crash(d.a, d.b)
			}
			d.readBack()
			d.expectNoViolation()
		})
	}
}

func TestLossBeyondTheToleranceIsNeverSilent(t *testing.T) {
	t.Parallel()
	d := newDirtyVolume(t, "disk")
	d.crash(d.cluster.Nodes...)
	testenv.Eventually(t, func() error {
		status, err := d.c.TryStatus()
		if err == nil && (len(status.Volumes) == 0 || status.Volumes[0].State != "offline" || !strings.Contains(status.Volumes[0].Reason, "journal")) {
			err = fmt.Errorf("the volume is not offline for its journal: %+v", status.Volumes)
		}
		return err
	})
	if found, err := d.path(d.c).read(0, 1); err == nil {
		t.Fatalf("with the journal lost, a read returned stamp %d", found[0])
	}

	d.c.Cardd("volume", "recover", "x", "--accept-loss")
	// What was flushed is still there. The rest may or may not be.
	for _, o := range d.history.operations {
		if o.first != 1 {
			o.settled = o.ended
		}
	}
	d.read(d.path(d.c), 1)
	d.readBack()
	d.expectNoViolation()
}
