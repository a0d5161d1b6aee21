package iscsi

import (
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/target/internal/scsi"
)

// metered is a unit that wants its commands counted. That is done here, where each
// passes once, and where one look at the clock serves all that one system call brought.
type metered interface {
	Meter() (m *meter.Meter, sectorSize int)
}

// metering is a session's part in that. It does nothing without a meter.
type metering struct {
	meter      *meter.Meter
	sectorSize int
	// inputAt is when input last came. Only the reading goroutine uses it.
	inputAt time.Duration
	// hits are the reads answered since the last flush, which precedes all new input. Guarded by conn.mu.
	hits struct {
		commands, bytes uint64
		arrived         time.Duration
	}
}

func (m *metering) attach(unit scsi.Unit) {
	if u, ok := unit.(metered); ok {
		m.meter, m.sectorSize = u.Meter()
	}
}

func (m *metering) noteInput() {
	if m.meter != nil {
		m.inputAt = clock.Now()
	}
}

func (m *metering) noteHit(c *scsi.Command) {
	if m.meter != nil && meter.OpOf(&c.CDB) == meter.Read {
		m.hits.commands++
		m.hits.bytes += uint64(len(c.DataIn))
		m.hits.arrived = m.inputAt
	}
}

// countHits comes before their replies leave, so that no initiator is ahead of the figures.
func (m *metering) countHits() {
	if hits := &m.hits; hits.commands > 0 {
		m.meter.Hits(hits.commands, hits.bytes, clock.Now()-hits.arrived)
		hits.commands, hits.bytes = 0, 0
	}
}

func (m *metering) begin(t *task) {
	if t.op = meter.Uncounted; m.meter != nil {
		t.op, t.arrived = meter.OpOf((*[16]byte)(t.h[atCDB:])), m.inputAt
	}
	if t.op != meter.Uncounted {
		m.meter.Begin(t.op, t.arrived)
	}
}

// end needs the task's buffer. One that gets no reply has failed.
func (m *metering) end(t *task, answered bool) {
	if t.op == meter.Uncounted {
		return
	}
	outcome, bytes := meter.Failed, uint64(0)
	if answered {
		outcome, bytes = scsi.Tally(&t.cmd, t.op, m.sectorSize)
	}
	m.meter.End(t.op, t.arrived, clock.Now(), outcome, bytes)
}
