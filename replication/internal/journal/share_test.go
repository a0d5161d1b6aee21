package journal

import (
	"bytes"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
)

// Volumes on a hung disk fill the journal of their own node, or those that others share.
func TestHungVolumesLeaveAShare(t *testing.T) {
	for _, c := range []struct {
		hung      int
		elsewhere bool
	}{{3, false}, {20, false}, {20, true}} {
		inWorld(t, 2, func(t *testing.T, w *world) {
			k, hungDisk, returned := w.keeper(), memdisk.New(32<<20), make(chan struct{})
			hungDisk.SetHook(func(memdisk.Op, int64, int64) error { <-returned; return nil })
			var writing sync.WaitGroup
			defer writing.Wait()
			defer close(returned)
			for i := range c.hung {
				keeper := k
				if c.elsewhere {
					w.self = w.holders[0]
					keeper = w.keeper()
				}
				j, err := keeper.Open(t.Context(), fmt.Sprint("hung", i), 1, hungDisk, durable)
				must(t, err)
				writing.Go(func() {
					if err := j.Write(bytes.Repeat(block, max(256, 8000>>(2*i))), 0); err != nil || j.Close() != nil {
						t.Errorf("a hung volume: %v", err)
					}
				})
				banktest.Pass(3 * time.Second)
			}
			w.self = owner
			j, err := w.open(t.Context(), k, back)
			must(t, err)
			began, before := time.Now(), k.Journaled.Load()
			const writes = 1000
			for i := range int64(writes) {
				must(t, j.Write(block, i*4096))
			}
			// One write through takes diskDelay.
			if took := time.Since(began); took > writes*w.diskDelay/8 || k.Journaled.Load()-before != writes*4096 {
				t.Errorf("%+v: the writes took %v, and %d bytes were journaled", c, took, k.Journaled.Load()-before)
			}
			must(t, j.Write(bytes.Repeat(block, 1024), 0))
			if s := j.Status(); !s.Active || !strings.Contains(s.Reason, "other volumes") {
				t.Errorf("%+v: %+v", c, s)
			}
			must(t, j.Close())
		})
	}
}
