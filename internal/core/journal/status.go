package journal

import (
	"fmt"
	"time"
)

// squeezeMemory is how long the status tells of a write that waited for its share.
const squeezeMemory = 5 * time.Second

// Status is what an Owner knows of a volume's write-back.
type Status struct {
	DirtyBytes int64
	// Age is that of the oldest dirty change. DrainTime is at the disk's recent rate.
	Age, DrainTime time.Duration
	// Open is the log that takes writes, if any.
	Open *Record
	// Ended has the other logs with dirty data.
	Ended []EndedLog
	// Ready says that a write would begin a log for Mode, if there are holders.
	Ready  bool
	Mode   Mode
	Reason string
}

// EndedLog is a log that drains, and the holders that are known to have it.
type EndedLog struct {
	*Record
	Sound []Holder
}

// Status changes nothing.
func (o *Owner) Status(now time.Duration) Status {
	s := Status{DirtyBytes: o.Dirty(), DrainTime: o.pace.drainTime(), Mode: o.mode()}
	for _, l := range o.logs {
		if l.dirty() {
			s.Age = max(s.Age, now-l.spans[0].since)
		}
		if l.dirty() && l.ended {
			s.Ended = append(s.Ended, EndedLog{l.record, l.sound})
		}
	}
	switch state := o.State(); {
	case state == Stopped:
		s.Reason = o.stopped.Error()
	case o.Fault() != nil:
		s.Reason = o.Fault().Error()
	case state == Logging:
		s.Open, s.Reason = o.open.record, o.caveat(now)
	case state == Draining && o.long() && len(o.waiting) > o.drains:
		s.Reason = ErrBlocked.Error()
	case !o.options.WriteBack:
	case state == Bypassed || o.entering.fault != nil:
		s.Reason = "waiting for the catalog to record the journal's holders"
	case now < o.retryAt:
		s.Reason = o.reason.Error()
	default:
		s.Ready = true
	}
	return s
}

// caveat is what an operator should know of a log that takes writes.
func (o *Owner) caveat(now time.Duration) string {
	switch l := o.open; {
	case l.footing == Bridging:
		return "the journal lacks holders, so writes are slowed until its dirty data is on the disk"
	case o.easing && !o.options.FlushToJournal && !o.options.FlushToPeers:
		return "flushes wait for the journal, not the disk, until less is dirty"
	case l.mode != l.record.Flush:
		return "flushes wait for the disk, since no other node keeps the journal on an SSD"
	case l.room < MemoryShare/2 && o.pace.slowedAt != 0 && now < o.pace.slowedAt+squeezeMemory:
		return fmt.Sprintf("writes wait for the disk, since other volumes' dirty data leaves this one %d KiB; "+
			"look for volumes whose disk is slow or hung, or raise journal.size", l.room>>10)
	}
	return ""
}

// Ended is why the last log ended, if something went wrong.
func (o *Owner) Ended() error { return o.reason }
