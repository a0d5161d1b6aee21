package main

import (
	"iter"
	"time"
)

// task stands for a goroutine of the daemon. It runs only inside an event of its
// process. That of a dead process never goes on, so a task must defer nothing.
type task struct {
	w     *world
	next  func() (struct{}, bool)
	yield func(struct{}) bool
	stop  func()
}

// worldEnded unwinds a task.
type worldEnded struct{}

func (p *process) spawn(work func()) {
	t := &task{w: p.w}
	t.next, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if why := recover(); why != nil && why != (worldEnded{}) {
				panic(why)
			}
		}()
		t.yield = yield
		work()
	})
	p.w.tasks[t] = true
	p.soon(t.resume)
}

func (t *task) resume() {
	t.w.task = t
	if _, waits := t.next(); !waits {
		delete(t.w.tasks, t)
	}
}

func (t *task) suspend() {
	if !t.yield(struct{}{}) {
		panic(worldEnded{})
	}
}

// await holds the running task until start has called then.
func (p *process) await(start func(then func(error))) (result error) {
	t := p.w.task
	start(func(err error) {
		result = err
		p.soon(t.resume)
	})
	t.suspend()
	return result
}

// sleep goes by the host's clock.
func (p *process) sleep(d time.Duration) {
	t := p.w.task
	p.at(p.clock()+d, t.resume)
	t.suspend()
}

// ask makes a call, which does work when it reaches the storage.
func (p *process) ask(writes bool, work func() error) error {
	return p.await(func(then func(error)) { p.submit(writes, func() { then(work()) }) })
}

// signal wakes the tasks that wait for a change.
type signal []func(error)

func (s *signal) waitFor(p *process, done func() bool) {
	for !done() {
		_ = p.await(func(then func(error)) { *s = append(*s, then) })
	}
}

func (s *signal) fire() {
	for _, wake := range *s {
		wake(nil)
	}
	*s = nil
}

type mutex struct {
	locked   bool
	unlocked signal
}

func (m *mutex) hold(p *process, work func() error) error {
	m.unlocked.waitFor(p, func() bool { return !m.locked })
	m.locked = true
	err := work()
	m.locked = false
	m.unlocked.fire()
	return err
}
