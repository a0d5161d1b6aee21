package layer

import (
	"slices"

	"github.com/cardd/cardd/backend"
)

// Trouble is why a layer of the chain does not work now, if one does not. It does no I/O.
func (c *Chain) Trouble() error {
	for _, layer := range c.view {
		if err := layer.trouble(); err != nil {
			return err
		}
	}
	return nil
}

// Lost reports whether the chain or one of its layers was cut loose, so that it never works again.
func (c *Chain) Lost() bool {
	return c.cut.Load() || slices.ContainsFunc(c.view, func(l link) bool { return l.guard() != nil && l.guard().isCut() })
}

// TakeFlushFailure reports, once, that the medium has failed a flush of the open
// layer. Acknowledged writes may then be gone, and a new handle would not say so.
func (c *Chain) TakeFlushFailure() bool { return c.top != nil && c.top.guard().flushFailed.Swap(false) }

// BeginWrite keeps the kill timer running until EndWrite, for a write that may
// go to a journal and not through the chain.
func (c *Chain) BeginWrite() error {
	if c.top == nil {
		return backend.ErrReadOnly
	}
	return c.top.guard().intend()
}

// EndWrite follows a BeginWrite that succeeded.
func (c *Chain) EndWrite() { c.top.guard().fulfil() }

// Attend says whether the caller decides when to give up on storage that hangs.
// Otherwise a call that is overdue cuts its layer loose, where that is safe.
func (c *Chain) Attend(attend bool) {
	if c.attended.Swap(attend) == attend {
		return
	}
	change := -1
	if attend {
		change = 1
	}
	for _, layer := range c.view {
		if g := layer.guard(); g != nil {
			g.attend(change)
		}
	}
}

// Cut gives the chain up: calls that wait for its own layers, or for a sealed one
// in trouble, fail with why. Without force it does nothing and reports false
// if a successor could miss an acknowledged write or be hit by a late one.
func (c *Chain) Cut(why error, force bool) bool {
	for i, layer := range c.view {
		if g := layer.guard(); g != nil && (i < c.own || g.trouble() != nil) && !g.cut(why, force) {
			return false
		}
	}
	c.cut.Store(true)
	return true
}
