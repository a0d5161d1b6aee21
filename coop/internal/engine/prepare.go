package engine

// preparer returns the work that readies memory while no request comes and the host has plenty.
func (c *Cache) preparer() func() {
	requests := func() uint64 { return c.counters.reads.Load() + c.counters.writes.Load() }
	var seen uint64
	idle := func() bool { return requests() == seen && !c.role.shedding.Load() && c.ctx.Err() == nil }
	return func() {
		c.role.mu.Lock()
		plenty := c.role.limit == c.config.Memory
		c.role.mu.Unlock()
		if plenty {
			c.store.Prepare(idle)
		}
		seen = requests()
	}
}
