package bank

import (
	"bytes"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// remote is slow enough that a busy machine's volunteers still beat it.
var remote = rig.Speed{Filters: []string{"--threads=64", "--filter=delay"}, Parameters: []string{"rdelay=100ms"}}

// tiered is a node whose image is four times its RAM, and lies on volunteers.
type tiered struct {
	t          *testing.T
	cluster    *rig.Cluster
	node       *rig.Node
	disk       *rig.Disk
	session    *initiator.Session
	data       []byte
	volunteers []*rig.Process
}

// newTiered starts five newcomers, who take a code of 2+3 at reliability high.
func newTiered(t *testing.T) *tiered {
	path, data := rig.Image(t, 1, 16*mib)
	x := &tiered{t: t, data: data, disk: rig.SharedDisk(t, path, remote)}
	x.cluster, x.node = oneNode(t, rig.M{"name": "image", "backend": x.disk.URL, "read_only": true, "prefetch": "off"})
	x.volunteers = volunteers(x.cluster, 0, 5)
	x.session = x.node.Login("image")
	testenv.Eventually(t, func() error {
		if share := x.readAll(nil); share > 0 {
			return fmt.Errorf("%.1f%% still comes from the disk", 100*share)
		}
		return nil
	})
	if high := x.node.Status().Bank.Levels[0]; !high.Met || high.DataShards != 2 || high.ParityShards != 3 {
		t.Fatalf("the code is %+v, want 2+3", high)
	}
	return x
}

// readAll checks the whole image, and returns the share of it that the disk
// supplied. Meanwhile, if not nil, runs once a quarter is read.
func (x *tiered) readAll(meanwhile func()) float64 {
	x.t.Helper()
	const size = 32 * kib
	_, before := x.disk.Reads()
	var readers errgroup.Group
	var next atomic.Int64
	var once sync.Once
	for range 16 {
		readers.Go(func() error {
			got := make([]byte, size)
			for off := next.Add(size) - size; off < int64(len(x.data)); off = next.Add(size) - size {
				if meanwhile != nil && off == int64(len(x.data))/4 {
					once.Do(meanwhile)
				}
				err := x.session.Read(x.t.Context(), got, off)
				if rig.Retryable(err) {
					err = x.session.Read(x.t.Context(), got, off)
				}
				if err != nil || !bytes.Equal(got, x.data[off:][:size]) {
					return fmt.Errorf("the read at %d is wrong, or failed: %w", off, err)
				}
			}
			return nil
		})
	}
	rig.Must(x.t, readers.Wait())
	_, after := x.disk.Reads()
	return float64(after-before) / float64(len(x.data))
}

func (x *tiered) sparesTheDisk(when string, meanwhile func()) {
	x.t.Helper()
	share := x.readAll(meanwhile)
	x.t.Logf("%s: %.2f%% from the disk", when, 100*share)
	if share > 0.02 {
		x.t.Errorf("%s, more than 2%% came from the disk", when)
	}
}

func TestParityManyDieTwice(t *testing.T) {
	t.Parallel()
	x := newTiered(t)
	old, spare := x.volunteers, volunteers(x.cluster, 5, 8)
	x.sparesTheDisk("while three of five die", func() { kill(old[0], old[2], old[4]) })
	awaitRepair(t, x.node, 5)
	x.sparesTheDisk("while three more die after the repair", func() { kill(old[1], old[3], spare[0]) })

	status := await(t, x.node, "a broken promise", func(s api.Status) bool { return account(s, "v0").PromisesBroken == 1 })
	if status.Reads.Volunteer < 16*mib || memberState(status, "v0") != "failed" || memberState(status, "v7") != "alive" {
		t.Errorf("status: %+v", status)
	}
	if account(status, "v0").LossRate <= account(status, "v7").LossRate {
		t.Errorf("a crash did not raise the loss rate: %+v", status.Bank.Accounts)
	}
	if status.Bank.Levels[0].Met || len(status.Warnings) == 0 {
		t.Errorf("two newcomers cannot meet high, but status says %+v, %q", status.Bank.Levels, status.Warnings)
	}
}

func TestBeyondParityTheDiskAnswers(t *testing.T) {
	t.Parallel()
	x := newTiered(t)
	// Stopped first, so that no repair runs between the deaths.
	for _, v := range x.volunteers[1:] {
		v.Signal(syscall.SIGSTOP)
	}
	if share := x.readAll(func() { kill(x.volunteers[1:]...) }); share < 0.25 {
		t.Errorf("only %.1f%% came from the disk", 100*share)
	}
}

func TestAPausedVolunteerIsReadAround(t *testing.T) {
	t.Parallel()
	x := newTiered(t)
	x.sparesTheDisk("while two are paused", func() {
		x.volunteers[0].Signal(syscall.SIGSTOP)
		x.volunteers[3].Signal(syscall.SIGSTOP)
	})
}

func TestPoliteExitsMoveEverything(t *testing.T) {
	t.Parallel()
	x := newTiered(t)
	volunteers(x.cluster, 5, 10)
	for _, v := range x.volunteers {
		v.Signal(syscall.SIGTERM)
	}
	for _, v := range x.volunteers {
		if code := v.ExitCode(); code != 0 {
			t.Fatalf("exit status %d", code)
		}
	}
	x.sparesTheDisk("after all five left at once", nil)
	status := await(t, x.node, "a kept promise", func(s api.Status) bool { return account(s, "v0").PromisesKept == 1 })
	if a := account(status, "v0"); memberState(status, "v0") != "left" || a.PromisesBroken != 0 || a.ByteHours <= 0 {
		t.Errorf("%s, with the account %+v", memberState(status, "v0"), a)
	}
}

func TestASecondReadInOrderComesFromVolunteers(t *testing.T) {
	t.Parallel()
	// Three newcomers hold three copies, so a third of what they lend.
	for name, c := range map[string]struct {
		nodes        int
		size, spared int
	}{
		"through peers":        {2, 24 * mib, 16 * mib},
		"larger than the bank": {1, 80 * mib, 48 * mib},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, data := rig.Image(t, 1, c.size)
			disk := rig.SharedDisk(t, path, rig.Speed{Filters: remote.Filters, Parameters: []string{"rdelay=10ms"}})
			cluster := rig.New(t, c.nodes, rig.M{"name": "v", "backend": disk.URL, "read_only": true}).Set("cache", rig.M{"memory": "4MiB"})
			cluster.Join(c.nodes)
			volunteers(cluster.Start(), 0, 3)
			x := &tiered{t: t, data: data, disk: disk, session: cluster.Nodes[0].Login("v")}
			x.readAll(nil)
			spared := int((1 - x.readAll(nil)) * float64(c.size))
			if lent := int(cluster.Nodes[0].Status().Reads.Volunteer); min(spared, lent) < c.spared*2/3 {
				t.Errorf("of %d bytes, the disk was spared %d and volunteers are credited with %d; they hold %d", c.size, spared, lent, c.spared)
			}
		})
	}
}

func TestOverwrittenBlocksNeverComeBack(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, 12*mib)
	slow := rig.SharedDisk(t, path, rig.Speed{Filters: remote.Filters, Parameters: []string{"rdelay=20ms", "wdelay=2ms"}})
	c, n := oneNode(t, rig.M{"name": "db", "backend": slow.URL})
	volunteers(c, 0, 3)
	s := n.Login("db")
	for round := range uint64(3) {
		data := rig.Random(round+2, 12*mib)
		rig.Write(t, s, data, 0)
		before := n.Status().Reads.Volunteer
		testenv.Eventually(t, func() error {
			if rig.Expect(t, s, data, 0); n.Status().Reads.Volunteer < before+4*mib {
				return fmt.Errorf("round %d reads too little from volunteers", round)
			}
			return nil
		})
	}
	// Three copies of one round, with room for stripes that are partly stale.
	await(t, n, "the reclaiming of stale stripes", func(s api.Status) bool { return s.Bank.Used < 60*mib })
}
