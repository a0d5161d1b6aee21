package fault

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"syscall"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

// choreLimit is how long a command may keep failing. It outlasts any one fault.
const choreLimit = 2 * time.Minute

var notFound = regexp.MustCompile(`no (volume|snapshot)`)

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// startChores starts what goes on all the time, beside the faults.
func (w *world) startChores() {
	every := func(pause time.Duration, chore func(*rand.Rand)) {
		random := w.newRandom()
		w.tasks.Go(func() {
			for chore(random); sleep(w.ctx, pause); {
				chore(random)
			}
		})
	}
	every(200*time.Millisecond, w.corruptCacheDisk)
	every(3*time.Second, w.moveVolume)
	every(2*time.Second, w.snapshots())
	every(2*time.Second, w.shortLives())
}

func (w *world) corruptCacheDisk(random *rand.Rand) {
	file, err := os.OpenFile(cacheDisk(pick(random, w.Nodes)), os.O_WRONLY, 0)
	if err != nil {
		w.t.Error(err)
		return
	}
	defer file.Close()
	// Without its first label, a restarted node would leave the disk alone.
	const label, most = 4096, 6000
	if _, err := file.WriteAt(rig.Random(random.Uint64(), 1+random.IntN(most)), label+random.Int64N(2<<20-label-most)); err != nil {
		w.t.Error(err)
	}
	w.tally.add("cache disks corrupted", 1)
}

func (w *world) moveVolume(random *rand.Rand) {
	// It is refused if the node is away.
	if _, err := pick(random, w.Nodes).Try("volume", "move", pick(random, w.histories).volume, pick(random, w.Nodes).Name); err == nil {
		w.tally.add("volumes moved", 1)
	}
}

// insist repeats something through one node after another until it succeeds.
func (w *world) insist(random *rand.Rand, try func(*rig.Node) error) bool {
	for start := now(); ; time.Sleep(500 * time.Millisecond) {
		err := try(pick(random, w.Nodes))
		if err == nil {
			return true
		}
		if w.t.Failed() || now()-start > choreLimit {
			w.t.Errorf("gave up: %v", err)
			return false
		}
	}
}

// cardd insists on a command. A deletion that seemed to fail may have been done.
func (w *world) cardd(random *rand.Rand, args ...string) bool {
	repeated := false
	return w.insist(random, func(n *rig.Node) error {
		_, err := n.Try(args...)
		if err != nil && repeated && args[1] == "delete" && notFound.MatchString(err.Error()) {
			return nil
		}
		repeated = true
		return err
	})
}

// snapshots returns a chore that takes a snapshot and later reads it through a
// clone. That counts as a read of the volume, at the time it was taken.
func (w *world) snapshots() func(*rand.Rand) {
	serial := 0
	return func(random *rand.Rand) {
		serial++
		volume := pick(random, []string{"chain", "clone", "back-peers"})
		source := w.histories[slices.IndexFunc(w.histories, func(h *history) bool { return h.volume == volume })]
		names, taken := []string{fmt.Sprint("older", serial), fmt.Sprint("newer", serial)}, now()
		if !w.cardd(random, "snapshot", "create", volume, names[0]) {
			return
		}
		ended, restored := now(), &history{volume: fmt.Sprint("restored", serial)}
		done := w.cardd(random, "snapshot", "create", volume, names[1]) &&
			w.cardd(random, "volume", "create", restored.volume, "--from", volume+"@"+names[0], "--allow", anyNetwork) &&
			w.insist(random, func(n *rig.Node) error {
				p := w.path(n, restored)
				defer p.close()
				return p.scanAll()
			}) &&
			w.cardd(random, "volume", "delete", restored.volume, "--yes")
		for _, o := range restored.operations {
			o.sent, o.ended, o.through = taken, ended, "snapshot "+names[0]
			source.add(o)
		}
		for _, i := range random.Perm(len(names)) {
			done = done && w.cardd(random, "snapshot", "delete", volume, names[i], "--yes")
		}
		if done {
			w.tally.add(snapshotsMade, len(names))
		}
	}
}

// shortLives returns a chore that makes a volume, fills it, trims it, writes it
// again and deletes it. So the pool's space keeps going from one volume to another.
func (w *world) shortLives() func(*rand.Rand) {
	const filled, piece = volumeSectors / 2, 1024
	steps := []func(*path) error{
		func(p *path) (err error) {
			for first := 0; first < filled && err == nil; first += piece {
				err = p.write(first, piece, false)
			}
			return err
		},
		func(p *path) error { return p.unmap(0, filled) },
		(*path).flush,
		func(p *path) (err error) {
			time.Sleep(time.Second) // the extents go back meanwhile, or are on their way
			for first := 1; first < volumeSectors && err == nil; first += areaSectors {
				err = p.write(first, 1, false)
			}
			return err
		},
		(*path).scanAll,
	}
	serial := 0
	return func(random *rand.Rand) {
		serial++
		h := &history{volume: fmt.Sprint("brief", serial), initial: zeros}
		done := w.cardd(random, "volume", "create", h.volume, "--size", fmt.Sprint(offset(volumeSectors)), "--allow", anyNetwork, "--policy", "none")
		for _, step := range steps {
			done = done && w.insist(random, func(n *rig.Node) error {
				p := w.path(n, h)
				defer p.close()
				return step(p)
			})
		}
		if w.check(h); done && w.cardd(random, "volume", "delete", h.volume, "--yes") {
			w.tally.add(volumesMade, 1)
		}
	}
}

// churnVolunteer ends a volunteer, politely or not, and starts it again.
func (w *world) churnVolunteer() {
	i := w.random.IntN(volunteers)
	w.volunteers[i].Signal(pick(w.random, []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}))
	w.volunteers[i].ExitCode()
	w.launchVolunteer(i)
	w.tally.add("volunteers ended", 1)
}
