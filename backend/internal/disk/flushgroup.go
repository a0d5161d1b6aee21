package disk

import "sync"

// FlushGroup runs one flush at a time, and lets all callers that arrive
// during one share the next. The zero value is ready.
type FlushGroup struct {
	running sync.Mutex
	mu      sync.Mutex
	next    *flushRound
}

type flushRound struct {
	done chan struct{}
	err  error
}

// Do returns the result of a call of flush that began after Do did.
func (g *FlushGroup) Do(flush func() error) error {
	g.mu.Lock()
	if round := g.next; round != nil {
		g.mu.Unlock()
		<-round.done
		return round.err
	}
	round := &flushRound{done: make(chan struct{})}
	g.next = round
	g.mu.Unlock()

	g.running.Lock()
	defer g.running.Unlock()
	g.mu.Lock()
	g.next = nil
	g.mu.Unlock()
	round.err = flush()
	close(round.done)
	return round.err
}
