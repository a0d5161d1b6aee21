package layer

import (
	"bytes"
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// mount is a file whose calls can hang or fail.
type mount struct {
	backend.Disk
	fenced            bool
	hang              chan struct{} // writes wait for it, if it is not nil
	writeErr, pingErr error
	landed            []byte
	running, closed   atomic.Bool
}

func (m *mount) InMemory() bool { return false }
func (m *mount) Fenced() bool   { return m.fenced }
func (m *mount) Ping() error    { return m.pingErr }
func (m *mount) Check() error   { return nil }

func (m *mount) Write(p []byte, _ int64) error {
	m.running.Store(true)
	defer m.running.Store(false)
	if m.hang != nil {
		<-m.hang
	}
	m.landed = bytes.Clone(p)
	return m.writeErr
}

func (m *mount) Close() error {
	for m.running.Load() {
		time.Sleep(time.Millisecond)
	}
	m.closed.Store(true)
	return nil
}

// watched is a writer's guard, with a kill timer that can be seen.
type watched struct {
	*guard
	store *Store
	armed atomic.Bool
}

func watch(m *mount) *watched {
	w := &watched{store: NewStore("a", catalog.Empty, nil, nil)}
	w.guard = w.store.guard(catalog.Layer{ID: "top"}, handle{Disk: m, location: "/mnt/top"}, &Writer{Arm: func() (func(), error) {
		w.armed.Store(true)
		return func() { w.armed.Store(false) }, nil
	}})
	return w
}

func (w *watched) pass(ticks int) {
	for range ticks {
		time.Sleep(WatchInterval)
		w.store.Watch()
		synctest.Wait()
	}
}

func TestAHungWriteIsCutLooseWithItsOwnBytesAndItsLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &mount{fenced: true, hang: make(chan struct{})}
		w, data, result := watch(m), []byte("old"), make(chan error, 1)
		go func() { result <- w.Write(data, 0) }()
		w.pass(callLimit + pingEvery + 3)
		if err := <-result; !errors.Is(err, stall.ErrStalled) {
			t.Fatalf("the write gave %v", err)
		}
		copy(data, "new") // the buffer serves another volume now
		if !w.armed.Load() || m.closed.Load() || w.store.Stuck("top") == nil || len(w.store.HandleFaults()) != 1 {
			t.Error("the write is on its way, so the kill timer must run, the lock stay and both be known")
		}
		close(m.hang)
		w.pass(1)
		if string(m.landed) != "old" || w.armed.Load() || !m.closed.Load() || w.store.Stuck("top") != nil {
			t.Errorf("%q landed; armed %v, closed %v", m.landed, w.armed.Load(), m.closed.Load())
		}
	})
}

func TestAHungWriteIsWaitedFor(t *testing.T) {
	for name, fenced := range map[string]bool{"with no fence": false, "while its volume decides": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := &mount{fenced: fenced, hang: make(chan struct{})}
				w, result := watch(m), make(chan error, 1)
				if fenced {
					w.attend(1)
				}
				go func() { result <- w.Write([]byte("x"), 0) }()
				w.pass(4 * callLimit)
				if !errors.Is(w.trouble(), stall.ErrStalled) || len(result) > 0 {
					t.Fatalf("the trouble is %v, and %d writes have returned", w.trouble(), len(result))
				}
				close(m.hang)
				must(t, <-result)
				w.pass(pingEvery)
				must(t, w.trouble())
			})
		})
	}
}

func TestAnUnfencedWriteKeepsItsVolumeHere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &mount{hang: make(chan struct{})}
		w, chain := watch(m), []catalog.Layer{{ID: "top"}}
		go func() { _ = w.Write([]byte("x"), 0) }()
		synctest.Wait()
		if w.cut(errClosed, false) || !w.cut(errClosed, true) || !w.store.Exposed(chain) {
			t.Error("it may be cut only by force, and must then count as exposed")
		}
		close(m.hang)
		if <-w.closed; w.store.Exposed(chain) {
			t.Error("it is exposed after its write has ended")
		}
	})
}

func TestTheKillTimerRunsOnlyAroundWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := watch(&mount{})
		must(t, w.intend())
		if w.pass(10 * quietLimit); !w.armed.Load() {
			t.Error("the timer stopped with a write on its way to the journal")
		}
		w.fulfil()
		if w.pass(quietLimit); w.armed.Load() {
			t.Error("the timer runs for an idle layer")
		}
		if must(t, w.Write([]byte("x"), 0)); !w.armed.Load() {
			t.Error("a write went without the timer")
		}
	})
}

func TestALostPathIsToldFromABadSector(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := &mount{writeErr: syscall.EIO}
		w := watch(m)
		if err := w.Write([]byte("x"), 0); !errors.Is(err, syscall.EIO) || errors.Is(err, backend.ErrUnavailable) || w.trouble() != nil {
			t.Errorf("a bad sector gave %v, and the trouble %v", err, w.trouble())
		}
		m.pingErr = syscall.EIO
		if err := w.Write([]byte("x"), 0); !errors.Is(err, backend.ErrUnavailable) || w.trouble() == nil {
			t.Errorf("a lost path gave %v, and the trouble %v", err, w.trouble())
		}
		m.pingErr = nil
		w.pass(1)
		must(t, w.trouble())
	})
}
