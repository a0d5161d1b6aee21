package owner

import (
	"context"

	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

// Hold keeps a volume open here as it is, while its commands go on.
type Hold struct {
	*Stack
	ended bool
}

// Hold runs work once the volume is served here as the catalog describes it, or
// fails with fault.ErrNotHere. It returns when that is so again, if it can be.
func (v *Volume) Hold(ctx context.Context, work func(*Hold) error) error {
	select {
	case v.holder <- struct{}{}:
		defer func() { <-v.holder }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := v.request(ownership.Hold{}); err != nil {
		return err
	}
	err := v.whileHeld(work)
	if v.request(ownership.Hold{}) == nil {
		v.step(ownership.Release{})
	}
	return err
}

// TryHold is Hold, but does nothing unless the volume just serves.
func (v *Volume) TryHold(work func(*Hold) error) error {
	select {
	case v.holder <- struct{}{}:
		defer func() { <-v.holder }()
	default:
		return nil
	}
	if v.request(ownership.Hold{AtOnce: true}) != nil {
		return nil
	}
	return v.whileHeld(work)
}

func (v *Volume) whileHeld(work func(*Hold) error) error {
	h := &Hold{Stack: v.Stack()}
	err := work(h)
	if !h.ended {
		v.step(ownership.Release{})
	}
	return err
}

func (v *Volume) request(event ownership.Event) error {
	v.step(event)
	return <-v.answers
}

// Current is the stack that serves the volume as the catalog describes it.
func (v *Volume) Current(ctx context.Context) (current *Stack, err error) {
	err = v.Hold(ctx, func(h *Hold) error {
		current = h.Stack
		return nil
	})
	return current, err
}

// EndTerm carries out a succession, and with it ends the hold.
func (h *Hold) EndTerm(next ownership.Succession) error {
	h.ended = true
	return h.Volume.request(ownership.EndTerm{Succession: next})
}

// Finishing is a change that needs a last step on the open layers. That runs
// once they are flushed and no command does.
type Finishing struct {
	layering.Change
	Last func() error
}

// Reshape runs a long change of the layers. A volume has one at a time, and
// does not follow its I/O meanwhile.
func (v *Volume) Reshape(ctx context.Context, work func() error) error {
	select {
	case v.reshaper <- struct{}{}:
		defer func() { <-v.reshaper }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Hold is Volume.Hold, by name.
func (k *Keeper) Hold(ctx context.Context, name string, work func(*Hold) error) error {
	v, err := k.Find(ctx, name)
	if err != nil {
		return err
	}
	return v.Hold(ctx, work)
}

// Move hands a volume to node. With pin it stays there whatever its I/O does.
// A move to its own owner drains the journal.
func (k *Keeper) Move(ctx context.Context, name, node string, pin bool) error {
	if node == k.Node {
		if err := k.DrainAhead(ctx, name); err != nil {
			return err
		}
	}
	return k.Hold(ctx, name, func(h *Hold) error { return h.EndTerm(ownership.Succession{To: node, Manual: true, Pin: pin}) })
}

// RenewTerm returns once the commands that ran here have ended. Those on their way from other nodes will be refused.
func (k *Keeper) RenewTerm(ctx context.Context, name string) error {
	return k.Hold(ctx, name, func(h *Hold) error { return h.EndTerm(ownership.Succession{To: k.Node}) })
}

// Settle returns once the volume is served here as the catalog now describes it.
func (k *Keeper) Settle(ctx context.Context, name string) error {
	return k.Hold(ctx, name, func(*Hold) error { return nil })
}
