// Package meter counts what one node sees of a volume's commands. It reads no clock.
package meter

import (
	"sync"
	"time"
)

// Op is a kind of command.
type Op uint8

// The kinds that are counted, and how many they are. Uncounted is all others.
const (
	Read Op = iota
	Write
	Flush
	Unmap
	Ops
	Uncounted = Ops
)

func (o Op) String() string { return [...]string{"read", "write", "flush", "unmap", "other"}[o] }

// Counts is the commands of one kind since a Meter was made.
type Counts struct {
	// Commands have ended, and Errors of them badly. Bytes are those of the others.
	Commands, Errors, Bytes uint64
	// Latency is the sum of their times.
	Latency   time.Duration
	Histogram Histogram
	// Busy is the sum of the times that commands were under way, and Throttled of
	// those that limits held them. Both grow while a command waits, not only at its end.
	Busy, Throttled time.Duration
}

// Reading is a Meter at one moment.
type Reading struct {
	Ops     [Ops]Counts
	Sources [SourceCount]uint64
}

// Outcome is how a command ended.
type Outcome uint8

// Deflected is a command that was answered with a notice, and will be sent again.
const (
	Done Outcome = iota
	Failed
	Deflected
)

// Meter is safe for concurrent use. The zero value is ready, and small until it counts something.
type Meter struct {
	Sources Sources

	mu  sync.Mutex
	ops *[Ops]running
}

// running keeps each open interval in its sum as minus its start.
type running struct {
	Counts
	underWay, held time.Duration // numbers of commands
	// These keep readings from falling, as callers do not take the lock in the order of their times.
	shownBusy, shownThrottled time.Duration
}

// lock returns the counts of op, with m.mu held.
func (m *Meter) lock(op Op) *running {
	m.mu.Lock()
	if m.ops == nil {
		m.ops = new([Ops]running)
	}
	return &m.ops[op]
}

func (c *Counts) add(commands uint64, each time.Duration) {
	c.Commands += commands
	c.Latency += time.Duration(commands) * each
	c.Histogram[bucketOf(each)] += commands
}

// Hits counts reads that came together and were answered together, with no Begin.
func (m *Meter) Hits(commands, bytes uint64, took time.Duration) {
	c := m.lock(Read)
	c.add(commands, took)
	c.Bytes += bytes
	c.Busy += time.Duration(commands) * took
	m.mu.Unlock()
}

// Begin notes a command that is under way until End.
func (m *Meter) Begin(op Op, arrived time.Duration) {
	c := m.lock(op)
	c.underWay++
	c.Busy -= arrived
	m.mu.Unlock()
}

// End counts a command that has begun.
func (m *Meter) End(op Op, arrived, now time.Duration, outcome Outcome, bytes uint64) {
	c := m.lock(op)
	defer m.mu.Unlock()
	c.underWay--
	c.Busy += now
	switch outcome {
	case Deflected:
		return
	case Failed:
		c.Errors++
	case Done:
		c.Bytes += bytes
	}
	c.add(1, now-arrived)
}

// Hold notes that a limit holds a command until Release.
func (m *Meter) Hold(op Op, now time.Duration) {
	c := m.lock(op)
	c.held++
	c.Throttled -= now
	m.mu.Unlock()
}

// Release ends a Hold.
func (m *Meter) Release(op Op, now time.Duration) {
	c := m.lock(op)
	c.held--
	c.Throttled += now
	m.mu.Unlock()
}

// Read returns nil if nothing was ever counted.
func (m *Meter) Read(now time.Duration) *Reading {
	sources := m.Sources.Read()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ops == nil && sources == [SourceCount]uint64{} {
		return nil
	}
	r := &Reading{Sources: sources}
	if m.ops != nil {
		for op := range m.ops {
			c := &m.ops[op]
			c.shownBusy, c.shownThrottled = max(c.shownBusy, c.Busy+c.underWay*now), max(c.shownThrottled, c.Throttled+c.held*now)
			r.Ops[op] = c.Counts
			r.Ops[op].Busy, r.Ops[op].Throttled = c.shownBusy, c.shownThrottled
		}
	}
	return r
}
