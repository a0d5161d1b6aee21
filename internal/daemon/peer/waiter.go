package peer

import (
	"context"
	"sync"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// waiter is a caller. Whoever takes it out of client.open owes it a wake.
type waiter struct {
	reply *pagebuf.Buffer
	err   error
	done  chan struct{}
	// bell, if set, is what the caller sleeps on. It may ring for no reason.
	bell *wake.Bell
}

var waiters = sync.Pool{New: func() any { return &waiter{done: make(chan struct{}, 1)} }}

// newWaiter gives a bell to a call that is alone on its connection. The reader
// will have nothing else to do, so no second thread need wake for the answer.
func newWaiter(bells *bells, alone bool) *waiter {
	w := waiters.Get().(*waiter)
	if alone {
		w.bell = bells.take()
	}
	return w
}

func (w *waiter) free(bells *bells) {
	if w.bell != nil {
		bells.put(w.bell)
	}
	*w = waiter{done: w.done}
	waiters.Put(w)
}

func (w *waiter) wake() {
	bell := w.bell // w may be freed once it is done
	w.done <- struct{}{}
	if bell != nil {
		bell.Ring()
	}
}

func (w *waiter) wait() { <-w.done }

// waitUnless reports false if ctx ends first.
func (w *waiter) waitUnless(ctx context.Context) bool {
	if w.bell != nil {
		defer context.AfterFunc(ctx, w.bell.Ring)()
		for len(w.done) == 0 && ctx.Err() == nil && w.bell.Wait() {
		}
	}
	select {
	case <-w.done:
		return true
	case <-ctx.Done():
		return false
	}
}

// maxBells bounds their file descriptors. With more calls than that, threads are awake anyway.
const maxBells = 4

// bells lends a transport's bells, which are made on first use.
type bells struct {
	mu     sync.Mutex
	all    []*wake.Bell
	idle   []*wake.Bell
	closed bool
}

// take returns nil if there is none to be had.
func (b *bells) take() *wake.Bell {
	b.mu.Lock()
	defer b.mu.Unlock()
	if last := len(b.idle) - 1; last >= 0 {
		bell := b.idle[last]
		b.idle = b.idle[:last]
		return bell
	}
	if b.closed || len(b.all) == maxBells {
		return nil
	}
	bell, err := wake.NewBell()
	if err == nil {
		b.all = append(b.all, bell)
	}
	return bell
}

func (b *bells) put(bell *wake.Bell) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.idle = append(b.idle, bell)
}

func (b *bells) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	for _, bell := range b.all {
		bell.Close()
	}
}
