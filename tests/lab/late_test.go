package lab

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	// The volume's first extents hold a block at each step. Those from trimmedFrom on are trimmed after the takeover.
	step, trimmedFrom, victimEnd = 64 << 10, 1 << 20, 5 << 20
	// These tell apart what is written to a block before the cut, into the cut, after it, and to the other volumes.
	firstWrite, lateWrite, newerWrite, fillerWrite, spacerWrite = 1, 2, 3, 4, 5
	// Grants go round the pool, and leave a reserve. The spacer's extents follow the victim's, and become that reserve.
	spacerEnd = 10 << 20
)

var (
	overwrittenBlocks = []int64{2 * step, 6 * step}
	trimmedBlocks     = []int64{40 * step, 44 * step, 52 * step}
	lateBlocks        = slices.Concat(overwrittenBlocks, trimmedBlocks)
)

func block(write, off int64) []byte { return entry(write<<32 | off) }

// lateWrites are stuck in host a's kernel, on their way to a pool of 64 MiB.
type lateWrites struct {
	*cluster
	victim, filler, spacer *volume
	// targets has where on the LUN each goes, by its offset in the volume.
	targets map[int64]int
	// filled is how far the filler has been written, and logged how much host a had logged at the cut.
	filled int64
	logged int
}

func (w *lateWrites) lun(t *testing.T) []byte {
	return []byte(readFile(t, w.lab.server.options.Disks[smallDisk]))
}

// strandWrites leaves writes of host a behind a cut, and returns when another host has its volume.
func (c *cluster) strandWrites(t *testing.T, cut func()) *lateWrites {
	w := &lateWrites{cluster: c, targets: map[int64]int{}}
	w.victim, w.filler = c.create(t, "victim", "a", "--size", "1GiB"), c.create(t, "filler", "b", "--size", "1GiB")
	w.spacer = c.create(t, "spacer", "c", "--size", "1GiB")
	fill := func(v *volume, write, end int64, through *rig.Node) *initiator.Session {
		session := login(t, through, v.name)
		for off := int64(0); off < end; off += step {
			rig.Write(t, session, block(write, off), off)
		}
		rig.Retry(t, func() error { return session.Flush(t.Context()) })
		return session
	}
	session := fill(w.victim, firstWrite, victimEnd, c.nodes[0])
	fill(w.spacer, spacerWrite, spacerEnd, c.nodes[2])
	stored := w.lun(t)
	for _, off := range lateBlocks {
		if w.targets[off] = bytes.Index(stored, block(firstWrite, off)); w.targets[off] < 0 {
			t.Fatalf("the block at %d is not on the LUN", off)
		}
	}

	w.logged = len(readFile(t, c.hosts[0].options.Log))
	cut()
	var writing sync.WaitGroup
	for _, off := range lateBlocks {
		writing.Go(func() { _ = session.Write(t.Context(), block(lateWrite, off), off) }) // any outcome is allowed
	}
	began := time.Now()
	c.awaitVolumes(t, "away from a", func(_ *volume, got api.Volume) bool { return got.Owner != "a" })
	t.Logf("the volume moved %v after the cut", time.Since(began).Round(time.Second))
	go closeIfSilent(session)
	writing.Wait()
	return w
}

func trim(t *testing.T, s *initiator.Session, from, to int64) {
	t.Helper()
	rig.Retry(t, func() error { return s.Unmap(t.Context(), from, to-from) })
	rig.Retry(t, func() error { return s.Flush(t.Context()) })
}

// supersede overwrites some of their targets, and has the others trimmed and given to the filler.
func (w *lateWrites) supersede(t *testing.T) {
	victim, filler := login(t, w.nodes[1], w.victim.name), login(t, w.nodes[1], w.filler.name)
	defer filler.Close()
	for _, off := range overwrittenBlocks {
		rig.Write(t, victim, block(newerWrite, off), off)
	}
	trim(t, victim, trimmedFrom, victimEnd)
	trim(t, login(t, w.nodes[2], w.spacer.name), 0, spacerEnd)
	if !w.fillUntilReuse(t, filler) {
		// Extents that came free behind the grants are now the pool's reserve, and the next round reaches them.
		t.Logf("the pool was full after %d MiB", w.filled>>20)
		trim(t, filler, 0, w.filled+step)
		await(t, func() error {
			if free := w.nodes[1].PoolSpace().Free; free < w.filled*3/4 {
				return fmt.Errorf("only %d bytes are free again", free)
			}
			return nil
		})
		if !w.fillUntilReuse(t, filler) {
			t.Fatal("the pool filled twice, and no trimmed extent was used again")
		}
	}
	rig.Retry(t, func() error { return filler.Flush(t.Context()) })
	t.Logf("the other volume had a trimmed extent after %d MiB", w.filled>>20)
}

// fillUntilReuse writes the filler until it lies where a late write aims, or else the pool is full.
func (w *lateWrites) fillUntilReuse(t *testing.T, filler *initiator.Session) (reused bool) {
	for w.filled = 0; !reused; {
		from := w.filled
		for ; w.filled < from+1<<20; w.filled += step {
			full := false
			rig.Retry(t, func() error {
				err := filler.Write(t.Context(), block(fillerWrite, w.filled), w.filled)
				if full = rig.NoSpace(err); full {
					return nil
				}
				return err
			})
			if full {
				return false
			}
		}
		stored := w.lun(t)
		for off := from; off < w.filled; off += step {
			reused = reused || slices.ContainsFunc(trimmedBlocks, func(late int64) bool {
				return bytes.HasPrefix(stored[w.targets[late]:], block(fillerWrite, off))
			})
		}
	}
	return true
}

// spoiled waits until host a serves again, and so has let go of every old write.
// It then counts the blocks of each volume that are not their last write.
func (w *lateWrites) spoiled(t *testing.T) (inVictim, inFiller int) {
	w.pinTo(t, "a")
	w.insist(t, "cache", "drop")
	count := func(v *volume, end int64, want func(off int64) []byte) (wrong int) {
		session, got := login(t, w.nodes[0], v.name), make([]byte, blockSize)
		defer session.Close()
		for off := int64(0); off < end; off += step {
			rig.Retry(t, func() error { return session.Read(t.Context(), got, off) })
			if !bytes.Equal(got, want(off)) {
				wrong++
			}
		}
		return wrong
	}
	return count(w.victim, victimEnd, func(off int64) []byte {
		switch {
		case slices.Contains(overwrittenBlocks, off):
			return block(newerWrite, off)
		case off < trimmedFrom:
			return block(firstWrite, off)
		}
		return make([]byte, blockSize)
	}), count(w.filler, w.filled, func(off int64) []byte { return block(fillerWrite, off) })
}

// expectRefused also has host a take new extents afterwards.
func (w *lateWrites) expectRefused(t *testing.T) {
	if inVictim, inFiller := w.spoiled(t); inVictim+inFiller > 0 {
		t.Fatalf("late writes spoiled %d blocks of their own volume, and %d of another", inVictim, inFiller)
	}
	kernel := readFile(t, w.hosts[0].options.Log)[w.logged:]
	for off, target := range w.targets {
		if !strings.Contains(kernel, fmt.Sprintf("sector %d op 0x1:(WRITE)", target/512)) {
			t.Errorf("host a's kernel reports no refusal of the write at %d, so it may never have had it", off)
		}
	}
	expectText(t, kernel, "reservation conflict")
	w.remove(t, w.filler)
	w.awaitHealth(t)
	w.awaitKeys(t, 1, "a", "b", "c")
	fresh, data := login(t, w.nodes[0], w.create(t, "fresh", "a", "--size", "1GiB").name), rig.Random(5, stride)
	rig.Write(t, fresh, data, 0)
	rig.Expect(t, fresh, data, 0)
	w.expectCleanPool(t)
}

func poolWriterIsCutOff(t *testing.T, l *lab) {
	c, a := l.startPool(t, l.beginOn(t, "small")), l.hosts[0]
	w := c.strandWrites(t, l.cutOffOwner)
	// The killed process cannot end, and keeps its claim. Its successor finds the cluster before the LUN.
	a.run(t, "retry grep 'State:.*zombie' /proc/$(cat %s/pid)/status", c.dir)
	a.refuses(t, "claimed by another program", "cardd pool init %s", c.pool)
	a.run(t, "serve %s", c.dir)
	for _, other := range l.hosts[1:] {
		l.network.Mend(a.address(), other.address())
	}
	w.supersede(t)
	l.network.Restore()
	w.expectRefused(t)
}

func poolWriterLosesItsPath(t *testing.T, l *lab) {
	c, a := l.startPool(t, l.beginOn(t, "small")), l.hosts[0]
	w := c.strandWrites(t, func() { l.network.Cut(a.address(), l.server.address()) })
	w.supersede(t)
	l.network.Restore()
	w.expectRefused(t)
	a.run(t, "! cat %s/exits", c.dir)
}

// lateWritesLandWithoutReservations shows that the two scenarios above would notice a broken fence.
func lateWritesLandWithoutReservations(t *testing.T, l *lab) {
	device := l.beginOn(t, "small")
	l.hosts[1].run(t, "clear_reservations %s", device)
	const setting = "echo %d >$lio/core/iblock_0/small/attrib/emulate_pr"
	l.server.run(t, setting, 0)
	defer l.server.run(t, setting, 1)
	c := l.startPool(t, device)
	_, failures := l.hosts[1].doctor(t, c.dir+"/cardd.yaml")
	expectText(t, failures, "has no persistent reservations")
	w := c.strandWrites(t, l.cutOffOwner)
	w.supersede(t)
	l.network.Restore()
	inVictim, inFiller := w.spoiled(t)
	t.Logf("late writes spoiled %d blocks of their own volume, and %d of another", inVictim, inFiller)
	if inVictim == 0 || inFiller == 0 {
		t.Error("want some in both")
	}
}
