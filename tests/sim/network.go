package main

import (
	"errors"
	"time"
)

var (
	errNotSent = errors.New("no connection")
	errSilent  = errors.New("no answer")
)

// weather is what the network does to messages now.
type weather struct {
	// cut counts the faults that keep one host's messages from another.
	cut [maxNodes][maxNodes]int
	// These are percentages of all messages.
	lost, late, repeated int
}

func (w *world) linked(a, b *host) bool {
	return w.weather.cut[a.index][b.index] == 0 && w.weather.cut[b.index][a.index] == 0
}

// send delivers a message to one process, and never to a later one on its host.
func (p *process) send(to *process, mayRepeat bool, deliver func()) {
	w := p.w
	if to == p {
		p.soon(deliver)
		return
	}
	if w.weather.cut[p.index][to.index] > 0 || w.chance(w.weather.lost) {
		return
	}
	delay := w.between(100*µs, 400*µs)
	if w.chance(w.weather.late) {
		delay = w.lateness()
	}
	to.after(delay, deliver)
	if mayRepeat && w.chance(w.weather.repeated) {
		to.after(delay+w.lateness(), deliver)
	}
}

// lateness is as likely to be a few milliseconds as to outlast a lease.
func (w *world) lateness() time.Duration { return w.between(0, 20*time.Second) >> w.rand.IntN(12) }

// call asks another process, which may be nil, and calls then once.
func call[T any](p, to *process, limit time.Duration, serve func(q *process, reply func(T)), then func(T, error)) {
	callRepeating(p, to, limit, true, serve, then)
}

func callRepeating[T any](p, to *process, limit time.Duration, mayRepeat bool, serve func(q *process, reply func(T)), then func(T, error)) {
	var none T
	if to == nil || to.dead && !to.off {
		p.after(200*µs, func() { then(none, errNotSent) })
		return
	}
	answered := false
	p.after(limit, func() {
		if !answered {
			answered = true
			then(none, errSilent)
		}
	})
	p.send(to, mayRepeat, func() {
		serve(to, func(result T) {
			to.send(p, true, func() {
				if !answered {
					answered = true
					then(result, nil)
				}
			})
		})
	})
}

// tell is call for a request whose answer is an error.
func (p *process) tell(node string, limit time.Duration, serve func(q *process, reply func(error)), then func(error)) {
	call(p, p.w.host(node).process, limit, serve, func(refusal, err error) { then(errors.Join(refusal, err)) })
}
