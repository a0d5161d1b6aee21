package fault

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	nodes      = 4
	volunteers = 3
)

var chap = initiator.Credentials{User: "fault", Secret: "not-a-secret-at-all"}

// world is a cluster with every feature on, and the initiators that use it.
type world struct {
	*rig.Cluster
	t          *testing.T
	kind       rig.PoolKind
	random     *rand.Rand
	network    *network
	server     *server
	volunteers []*rig.Process
	histories  []*history
	workers    []*worker
	tally      *tally
	// fullUntil is the time up to which a command that was sent may fail for lack of space.
	fullUntil atomic.Int64

	ctx   context.Context
	end   context.CancelFunc
	tasks sync.WaitGroup
}

// housedCluster describes nodes in namespaces of their own, and starts nothing.
func housedCluster(t *testing.T, size int) (*rig.Cluster, *network) {
	network, c := newNetwork(t), rig.New(t, size)
	network.house(c)
	// With -artifacts, the whole logs outlast the test.
	kept := t.ArtifactDir()
	t.Cleanup(func() {
		logs, _ := filepath.Glob(filepath.Join(c.Dir, "*.log"))
		for _, log := range logs {
			rig.Run(t, "cp", log, kept)
		}
	})
	return c, network
}

func declare(c *rig.Cluster, volumes ...rig.M) {
	for _, volume := range volumes {
		volume["allow"] = []string{anyNetwork}
	}
	c.Set("volumes", volumes)
}

func newWorld(t *testing.T, number uint64, kind rig.PoolKind, counts *tally) *world {
	w := &world{t: t, kind: kind, random: rand.New(rand.NewPCG(*seed, number)), tally: counts}
	w.Cluster, w.network = housedCluster(t, nodes)
	delay := "rdelay=20ms" // the cache skips peers that are slower than the disk
	if kind == rig.NBD {
		delay = "rdelay=2ms" // a pool reads its maps one after another
	}
	w.server = newServer(w.network, "error-rate=30%", delay, "wdelay=2ms")
	dir := w.Pool
	w.makePool()
	file := func(name string) string { return newImage(t, filepath.Join(dir, name+".img")) }
	secret := filepath.Join(w.Dir, "chap.secret")
	rig.Must(t, os.WriteFile(secret, []byte(chap.Secret), 0o600))
	volumes := []rig.M{
		{"name": "image", "backend": file("image"), "read_only": true},
		{"name": "none", "backend": w.server.export("none"), "policy": "none"},
		{"name": "local", "backend": file("local"), "policy": "local", "chap": rig.M{"user": chap.User, "secret_file": secret}},
		{"name": "hdc", "backend": w.server.export("hdc"), "policy": "hdc"},
		{"name": "hscc", "backend": w.server.export("hscc"), "policy": "hscc"},
		{"name": "gms", "backend": w.server.export("gms"), "policy": "gms"},
		{"name": "chain", "backend": file("chain")},
		{"name": "back-disk", "backend": w.server.export("back-disk"), "write": "back", "flush": "disk"},
		{"name": "back-peers", "backend": file("back-peers"), "write": "back", "flush": "peers"},
		{"name": "back-journal", "backend": w.server.export("back-journal"), "write": "back", "flush": "journal"},
	}
	if kind != rig.Directory {
		// These begin empty, so that they take their extents under faults. The top of "chain" follows at its first snapshot.
		for _, volume := range volumes {
			if slices.Contains([]any{"local", "hscc", "back-peers", "back-journal"}, volume["name"]) {
				delete(volume, "backend")
				volume["size"] = fmt.Sprint(offset(volumeSectors))
			}
		}
	}
	declare(w.Cluster, volumes...)
	for i, n := range w.Nodes {
		n.Config["cache"] = rig.M{
			"memory": "1MiB", "disk": rig.M{"path": cacheDisk(n), "size": "2MiB"},
			"replacement": []string{"lru", "s3fifo", "pattern"}[i%3],
		}
	}
	w.Start()
	w.Nodes[0].Cardd("volume", "create", "clone", "--from", "image", "--allow", anyNetwork, "--iops", "5000")
	for _, volume := range append(volumes[1:], rig.M{"name": "clone"}) {
		h := &history{volume: volume["name"].(string), initial: original}
		if volume["size"] != nil {
			h.initial = zeros
		}
		w.histories = append(w.histories, h)
	}
	w.volunteers = make([]*rig.Process, volunteers)
	for i := range w.volunteers {
		w.launchVolunteer(i)
	}
	w.ctx, w.end = context.WithCancel(context.Background())
	return w
}

func cacheDisk(n *rig.Node) string { return n.DataDir + ".cache" }

func (w *world) launchVolunteer(i int) {
	w.volunteers[i] = w.LaunchVolunteer(fmt.Sprint("v", i), "16MiB")
}

func (w *world) path(n *rig.Node, h *history) *path {
	p := newPath(w.t, n, h)
	p.fullUntil = &w.fullUntil
	if h.volume == "local" {
		p.login.CHAP, p.login.HeaderDigest, p.login.DataDigest = &chap, true, true
	}
	return p
}

// load starts the chores, and teams of one worker on each node. The teams take the volumes in turn.
func (w *world) load(teams int, beat time.Duration) {
	for i := range teams {
		team := w.random.Uint64()
		for _, n := range w.Nodes {
			w.workers = append(w.workers, &worker{
				path: w.path(n, w.histories[i%len(w.histories)]), team: team, beat: beat, random: w.newRandom(),
			})
		}
	}
	for _, worker := range w.workers {
		w.tasks.Go(func() { worker.work(w.ctx) })
	}
	w.startChores()
	w.t.Cleanup(w.stop)
	w.awaitProgress()
}

func (w *world) newRandom() *rand.Rand { return rand.New(rand.NewPCG(w.random.Uint64(), 0)) }

func (w *world) stop() {
	w.end()
	w.tasks.Wait()
}

// awaitProgress waits until each volume is read and written anew through every node but the absent.
func (w *world) awaitProgress(absent ...*rig.Node) {
	w.t.Helper()
	since := int64(now())
	w.eventually(func() error {
		for _, worker := range w.workers {
			if !slices.Contains(absent, worker.node) && min(worker.lastRead.Load(), worker.lastWrite.Load()) < since {
				err := fmt.Errorf("volume %s makes no progress through %s", worker.history.volume, worker.node.Name)
				if last := worker.lastError.Load(); last != nil {
					err = fmt.Errorf("%w: %w", err, *last)
				}
				return err
			}
		}
		return nil
	}, absent...)
}

// eventually keeps all nodes but the absent running while it waits.
func (w *world) eventually(check func() error, absent ...*rig.Node) {
	w.t.Helper()
	testenv.Eventually(w.t, func() error {
		w.revive(absent...)
		return check()
	})
}

// revive does systemd's part: it starts the nodes that a fault or a kill timer has ended.
func (w *world) revive(absent ...*rig.Node) {
	if !w.server.Running() { // nbdkit can abort when a client dies in mid-request
		w.server.start()
	}
	for _, n := range w.Nodes {
		if !n.Running() && !slices.Contains(absent, n) {
			if code := n.ExitCode(); code > 0 {
				w.t.Errorf("node %s ended with status %d", n.Name, code)
			}
			n.Launch()
		}
	}
}

// recover ends every fault, and waits until the cluster is whole and serves.
func (w *world) recover() {
	w.t.Helper()
	w.network.heal(w.Nodes...)
	w.server.mend()
	w.eventually(func() error {
		for _, n := range w.Nodes {
			if _, err := n.Get("/readyz"); err != nil {
				return err
			}
		}
		return nil
	})
	w.awaitProgress()
}

// countReads adds what a node has read from each source, before a restart resets that.
func (w *world) countReads(n *rig.Node) {
	if status, err := n.TryStatus(); err == nil {
		w.tally.add("KiB read from SSDs", int(status.Reads.SSD>>10))
		w.tally.add(peerReads, int(status.Reads.Peer>>10))
		w.tally.add("KiB read from volunteers", int(status.Reads.Volunteer>>10))
	}
}

// finish reads everything back, through the caches and then without them, and checks the histories.
func (w *world) finish() {
	w.t.Helper()
	for _, h := range w.histories {
		defer w.check(h)
	}
	w.network.heal(w.Nodes...)
	w.end()
	var idle atomic.Bool
	go func() {
		w.tasks.Wait()
		idle.Store(true)
	}()
	w.eventually(func() error { // a chore may need every node to end
		if !idle.Load() {
			return errors.New("a worker or a chore does not end")
		}
		return nil
	})
	for _, n := range w.Nodes {
		w.countReads(n)
	}
	for _, n := range w.Nodes[:2] {
		for _, h := range w.histories {
			p := w.path(n, h)
			w.eventually(p.scanAll)
		}
		w.eventually(func() error { _, err := n.Try("cache", "drop"); return err })
	}
	w.checkPool()
}

func (w *world) check(h *history) {
	for _, o := range h.operations {
		if w.tally.add("operations: "+string(o.verb), 1); o.unknown() {
			w.tally.add("operations of unknown outcome", 1)
		}
	}
	found := h.violations()
	w.tally.add("violations", len(found))
	for _, violation := range found {
		w.t.Error(violation)
	}
}
