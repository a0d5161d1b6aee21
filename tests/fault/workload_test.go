package fault

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// The workload uses four areas of a volume. Each lies across the border of two
// 1 MiB extents of its own. One area at a time is written, so that the others
// are read under leases.
const (
	volumeSectors = 8 << 20 / sectorSize
	areas         = 4
	areaSectors   = 256 << 10 / sectorSize
	areaTurn      = 2 * time.Second
	// A spot is a few cache blocks that a team of workers goes for at one instant.
	spotSectors = 24
	scanSectors = 64
)

func areaStart(area int) int { return (2*area+1)*volumeSectors/(2*areas) - areaSectors/2 }

// worker sends a few commands at each beat. Workers of one team wake together
// and choose the same spot, so that they collide although they are mostly idle.
type worker struct {
	*path
	team   uint64
	beat   time.Duration
	random *rand.Rand
	// lastRead and lastWrite are when the latest command that succeeded was begun.
	lastRead, lastWrite atomic.Int64
	lastError           atomic.Pointer[error]
}

func (w *worker) work(ctx context.Context) {
	phase := time.Duration(w.team % uint64(w.beat))
	for sleep(ctx, w.beat-(now()+phase)%w.beat) {
		beat := (now() + phase) / w.beat
		if err := w.visit(rand.New(rand.NewPCG(w.team, uint64(beat))), int(beat*w.beat/areaTurn)%areas); err != nil {
			w.lastError.Store(&err)
			sleep(ctx, 200*time.Millisecond)
		}
	}
}

func (w *worker) visit(team *rand.Rand, written int) error {
	area := written
	if team.IntN(2) == 0 {
		area = team.IntN(areas)
	}
	// Half the visits go to the area's middle, to be cached; the rest push that out.
	spot := areaStart(area) + areaSectors/2 - spotSectors/2
	if team.IntN(2) == 0 {
		spot = areaStart(area) + team.IntN(areaSectors-spotSectors)
	}
	if w.random.IntN(100) == 0 {
		return w.scan(area)
	}
	for range 2 {
		count := 1 + w.random.IntN(spotSectors-4)
		if err := w.step(spot+w.random.IntN(spotSectors-count+1), count, area == written); err != nil {
			return err
		}
	}
	return nil
}

func (w *worker) step(first, count int, mayWrite bool) (err error) {
	begun, last := now(), &w.lastWrite
	switch choice := w.random.IntN(100); {
	case !mayWrite || choice < 45:
		last = &w.lastRead
		_, err = w.read(first, count)
	case choice < 78:
		err = w.write(first, count, choice == 45)
	case choice < 80:
		err = w.unmap(first, count)
	case choice < 81:
		return w.flush()
	default:
		var expected []stamp
		if expected, err = w.read(first, 1+count%2); err != nil {
			return err
		}
		return w.compareAndWrite(first, expected)
	}
	if err == nil {
		last.Store(int64(begun))
	}
	return err
}

// scan reads an area in order, which starts prefetch.
func (p *path) scan(area int) error {
	for at := 0; at < areaSectors; at += scanSectors {
		if _, err := p.read(areaStart(area)+at, scanSectors); err != nil {
			return err
		}
	}
	return nil
}

func (p *path) scanAll() error {
	for area := range areas {
		if err := p.scan(area); err != nil {
			return err
		}
	}
	return nil
}
