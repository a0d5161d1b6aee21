package logstore

import (
	"cmp"
	"errors"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
)

var errUnsound = errors.New("an earlier sync of its journal failed")

// keptNow is what a sync would make durable.
func (l *log) keptNow() kept {
	if len(l.marks) == 0 {
		return l.kept
	}
	return kept{l.copy.Last, l.flushedNow(), mark{number: l.marks[0].number, pos: l.marks[0].pos}}
}

// syncable leaves out a log whose first slot is not written yet, as a sync would not keep it.
func (l *log) syncable() bool { return !l.loading && !l.unsound && l.recorded.serial != 0 }

func (l *log) slotNow(k kept) slot {
	s := l.slot
	s.kept, s.final = k, l.copy.State != journal.Open && k.synced == l.copy.Last
	return s
}

// record writes the log's slot, if that has changed. It needs l.writing.
func (s *Store) record(l *log) error {
	s.mu.Lock()
	now := l.slotNow(l.kept)
	skip := s.logs[l.id] != l || l.loading || l.copy.State == journal.Absent || now == l.recorded
	s.mu.Unlock()
	if skip {
		return nil
	}
	if err := s.write(s.encodeSlot(now), LabelSize+int64(l.slotAt)*slotSize); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	l.recorded = now
	return nil
}

// SyncLog makes the batches of a log durable. Many at once share a sync.
func (s *Store) SyncLog(id uint64) error {
	s.mu.Lock()
	l, err := s.find(id)
	if err != nil {
		s.mu.Unlock()
		return err
	}
	wanted := l.copy.Last
	l.commits = wanted > 1
	s.mu.Unlock()
	return s.sync(func() (bool, error) {
		if l.unsound {
			return true, ofMedium(errUnsound)
		}
		return l.synced >= wanted, nil
	})
}

// Sync makes all that was written durable. A slot says so only after the next
// one, which is also when the space of dropped batches is free.
func (s *Store) Sync() error { return s.sync(func() (bool, error) { return false, nil }) }

// SyncBeyond syncs if more than so many bytes are still unsynced once it is its turn.
func (s *Store) SyncBeyond(bytes int64) error {
	return s.sync(func() (bool, error) { return s.written-s.synced <= bytes, nil })
}

// sync first asks needless, with the lock.
func (s *Store) sync(needless func() (bool, error)) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	type promise struct {
		*log
		next kept
		// head is where the slot on the medium says that the log begins.
		head int64
	}
	var promises []promise
	s.mu.Lock()
	if skip, err := needless(); skip {
		s.mu.Unlock()
		return err
	}
	written := s.written
	for _, l := range s.logs {
		if next := l.keptNow(); l.syncable() && (l.slotNow(next) != l.recorded || l.recorded.head.pos/s.Segment > l.base) {
			promises = append(promises, promise{l, next, l.recorded.head.pos})
		}
	}
	s.mu.Unlock()
	slices.SortFunc(promises, func(a, b promise) int { return cmp.Compare(a.serial, b.serial) })

	err := ofMedium(s.medium.Sync())
	s.mu.Lock()
	s.synced = written
	if err != nil {
		// The kernel may now take any unsynced page for clean, so a later sync proves nothing.
		for _, l := range s.logs {
			l.unsound = l.unsound || l.synced < l.copy.Last || l.copy.State == journal.Open
		}
		promises = nil
	}
	for _, p := range promises {
		if p.loading {
			continue
		}
		if p.kept = p.next; s.logs[p.id] == p.log && p.head/s.Segment > p.base {
			dead := p.head/s.Segment - p.base
			s.release(p.segments[:dead])
			p.segments, p.base = p.segments[dead:], p.base+dead
		}
	}
	s.mu.Unlock()
	for _, p := range promises {
		p.writing.Lock()
		err = errors.Join(err, s.record(p.log))
		p.writing.Unlock()
	}
	return err
}

// Close makes every log outlast a reboot. They take no more batches.
func (s *Store) Close() error {
	s.mu.Lock()
	for _, l := range s.logs {
		l.copy.Restart()
	}
	s.mu.Unlock()
	for range 2 {
		if !s.Usage().Unsettled {
			break
		}
		if err := s.Sync(); err != nil {
			return err
		}
	}
	return nil
}
