package scsi

import (
	"context"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// task is a command being executed.
type task struct {
	*Command
	ctx  context.Context
	from nexusID
	op   *operation
	// aborted is set by a reset or by PREEMPT AND ABORT.
	aborted atomic.Bool
	// ended is made by the first who waits for the task. Guarded by DiskUnit.mu.
	ended chan struct{}
	claim rangelock.Claim
}

// stopped reports whether the task should start no more work.
func (t *task) stopped() bool { return t.aborted.Load() || t.ctx.Err() != nil }

// admit is the last check before the task changes anything.
func (t *task) admit() error {
	if t.stopped() {
		return errInterrupted
	}
	if t.Admit != nil && !t.Admit() {
		return errBusy
	}
	return nil
}

// begin counts t as running, or says why it may not run.
func (u *DiskUnit) begin(t *task, invalid error) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	n := u.attach(&t.Nexus)
	if n.pending != 0 && t.CDB[0] != opRequestSense {
		return u.takeAttention(n)
	}
	if invalid != nil {
		return invalid
	}
	if err := u.refusal(t); err != nil {
		return err
	}
	u.running[t] = struct{}{}
	return nil
}

// end undoes begin. It may be called twice.
func (u *DiskUnit) end(t *task) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.running, t)
	if t.ended != nil {
		close(t.ended)
		t.ended = nil
	}
}

// refusal says why reservations or write protection bar t now. The caller
// holds mu.
func (u *DiskUnit) refusal(t *task) error {
	switch {
	case u.conflicts(t.from, t.class()):
		return errConflict
	case t.op.changesMedium && u.options.ReadOnly:
		return errWriteProtected
	case t.op.changesMedium && u.writeProtected:
		return errSoftwareProtected
	}
	return nil
}

// drain waits for the running tasks that are aborted or would now be refused.
func (u *DiskUnit) drain(ctx context.Context) error {
	var waits []chan struct{}
	u.mu.Lock()
	for t := range u.running {
		if t.aborted.Load() || u.refusal(t) != nil {
			if t.ended == nil {
				t.ended = make(chan struct{})
			}
			waits = append(waits, t.ended)
		}
	}
	u.mu.Unlock()
	for _, ended := range waits {
		select {
		case <-ended:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// modify runs write while no other command writes to the range, and then
// flushes if the change must be durable.
func (u *DiskUnit) modify(t *task, off, length int64, durable bool, write func() error) error {
	err := func() error {
		defer t.claim.Unlock()
		if !u.writes.LockWith(t.ctx, &t.claim, off, off+length) {
			return errInterrupted
		}
		if err := t.admit(); err != nil {
			return err
		}
		return write()
	}()
	if err == nil && durable {
		return u.flush()
	}
	return err
}

func (u *DiskUnit) flush() error {
	if u.options.ReadOnly {
		return nil
	}
	return diskError(u.disk.Flush(), errWriteFailed)
}
