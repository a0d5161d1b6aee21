package engine

import (
	"context"
	"testing"
	"testing/synctest"
)

// imageSpill stands in for volunteers under a sealed layer, for one goroutine.
type imageSpill struct {
	image    []byte
	held     map[int64]bool
	capacity int64
}

func (s *imageSpill) Put(key Key, _ uint64, _ []byte, _ string) { s.held[key.Block] = true }
func (s *imageSpill) Has(key Key, _ uint64) bool                { return s.held[key.Block] }
func (s *imageSpill) Capacity() int64                           { return s.capacity }
func (*imageSpill) Forget(Key, int64)                           {}
func (*imageSpill) Pace()                                       {}

func (s *imageSpill) Get(_ context.Context, first Key, versions []uint64, p []byte) (found []bool) {
	copy(p, s.image[first.Block*4*kib:])
	for i := range int64(len(versions)) {
		found = append(found, s.held[first.Block+i])
	}
	return found
}

func TestAScanOfAQuickDiskFillsTheVolunteersBeforeItIsBypassed(t *testing.T) {
	t.Parallel()
	const size = minTrial + 16*mib
	for _, lent := range []int64{0, size} {
		synctest.Test(t, func(t *testing.T) {
			spill := &imageSpill{held: map[int64]bool{}, capacity: lent}
			r := newRig(t, 1, mib, size, func(c *Config) { c.Spill = spill })
			r.delay.Store(0)
			spill.image = r.data
			d := r.nodes[0].sealed("")
			r.expect(d, r.data, 0)
			if again := r.expect(d, r.data, 0); (again == 0) != (lent > 0) || again > size-minTrial {
				t.Errorf("with %d bytes lent, the second pass took %d from the disk", lent, again)
			}
		})
	}
}
