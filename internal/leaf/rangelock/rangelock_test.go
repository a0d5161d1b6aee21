package rangelock

import (
	"context"
	"sync"
	"testing"
)

func TestLockExcludes(t *testing.T) {
	var lock Table
	var cells [10]int
	var group sync.WaitGroup
	for start := range int64(len(cells) - 1) {
		group.Go(func() {
			for range 200 {
				claim := lock.Lock(start, start+2)
				cells[start]++
				cells[start+1]--
				claim.Unlock()

				claim, sum := lock.Share(0, int64(len(cells))), 0
				for _, cell := range cells {
					sum += cell
				}
				if claim.Unlock(); sum != 0 {
					t.Error("saw half of a change")
				}
			}
		})
	}
	group.Wait()
}

func TestACancelledClaimKeepsItsPlaceUntilUnlocked(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	var lock Table
	free := func(start, end int64) bool {
		var probe Claim
		defer probe.Unlock()
		return lock.LockWith(ended, &probe, start, end)
	}
	held := lock.Share(0, 10)
	var waiting Claim
	if lock.LockWith(ended, &waiting, 5, 20) {
		t.Fatal("locked a range that is shared")
	}
	if free(15, 16) || !free(20, 30) {
		t.Error("a waiting claim must hold back just the later ones that overlap it")
	}
	waiting.Unlock()
	if !free(10, 20) || free(9, 10) {
		t.Error("only the first claim should be left")
	}
	if held.Unlock(); !free(0, 30) {
		t.Error("a claim outlived its unlock")
	}
}
