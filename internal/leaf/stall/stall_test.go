package stall

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/backend"
)

func TestAHungPlaceHoldsFewThreadsAndHeals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mend := make(chan struct{})
		var started, late atomic.Int32
		var callers sync.WaitGroup
		for range 10 * maxCalls {
			callers.Go(func() {
				_, err := Call("mount", time.Second, func() (int32, error) {
					started.Add(1)
					<-mend
					return 1, nil
				}, func(n int32) { late.Add(n) })
				if !errors.Is(err, ErrStalled) || !errors.Is(err, backend.ErrUnavailable) {
					t.Errorf("a hung call gave %v", err)
				}
			})
		}
		callers.Wait()
		if err := Do("another", time.Second, func() error { return nil }); err != nil {
			t.Errorf("another place: %v", err)
		}
		close(mend)
		synctest.Wait()
		if started.Load() != maxCalls || late.Load() != maxCalls {
			t.Errorf("%d calls started and %d results came late, want %d of each", started.Load(), late.Load(), maxCalls)
		}
		if err := Do("mount", time.Second, func() error { return nil }); err != nil {
			t.Errorf("once it answers again: %v", err)
		}
	})
}

func TestAPlaceHealsThoughItsHungCallsNeverReturn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		never := make(chan struct{})
		defer close(never)
		var threads atomic.Int32
		hang := func() error {
			threads.Add(1)
			<-never
			return nil
		}
		for start := time.Now(); time.Since(start) < 24*time.Hour; time.Sleep(3 * time.Second) {
			_ = Do("remounted", time.Second, hang)
		}
		if n := threads.Load(); n > 4*maxCalls {
			t.Errorf("a day's hang holds %d threads", n)
		}
		for start := time.Now(); Do("remounted", time.Second, func() error { return nil }) != nil; time.Sleep(time.Minute) {
			if time.Since(start) > 4*time.Hour {
				t.Fatal("the place stays jammed")
			}
		}
		if err := Do("remounted", time.Second, func() error { return nil }); err != nil {
			t.Errorf("after a trial has succeeded: %v", err)
		}
	})
}

func TestOneHungFileLeavesTurnsForItsNeighbours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		never := make(chan struct{})
		defer close(never)
		for range 2 * maxCalls {
			_, _ = CallOn("dir/hung", "dir", time.Second, func() (struct{}, error) { return <-never, nil }, nil)
		}
		if err := Do("dir", time.Second, func() error { return nil }); err != nil {
			t.Error(err)
		}
	})
}
