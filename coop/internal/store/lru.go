package store

// lru keeps one queue in order of last use.
type lru struct{ main queueID }

func (r lru) admit(*set, way) queueID { return r.main }
func (r lru) reuse(s *set, w way)     { s.move(w, r.main) }
func (r lru) victim(s *set) way       { return s.queues[r.main].oldest }
