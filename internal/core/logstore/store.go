// Package logstore lays out the logs that a node holds, in one file or device,
// and keeps an index of each. It makes no system call and reads no clock: all
// I/O goes through the Medium that it is given, so the simulation runs it over
// a disk that tears. It is safe for concurrent use, and never waits for the
// medium with the lock that lookups take.
package logstore

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/journal"
)

// Medium is a file or a device. Reading what was never written gives zeros or any other bytes.
type Medium interface {
	io.ReaderAt
	io.WriterAt
	Sync() error
}

// Why a store refuses.
var (
	ErrFull  = errors.New("no segment or slot is free")
	ErrUnfit = errors.New("the copy is damaged, or ends at another batch")
)

// MediumError is a failure of the medium.
type MediumError struct{ error }

// Unwrap returns the medium's own error.
func (e MediumError) Unwrap() error { return e.error }

func ofMedium(err error) error {
	if err == nil {
		return nil
	}
	return MediumError{err}
}

// Store is an open medium.
type Store struct {
	Label
	medium Medium
	boot   Boot
	// syncing admits one sync at a time. It comes before a log's writing, and that before mu.
	syncing sync.Mutex

	mu   sync.Mutex
	logs map[uint64]*log
	// free and freeSlots have the lowest last, which keeps a sparse file small.
	free, freeSlots []int32
	serial          uint64
	// written counts the bytes given to the medium, and synced those that a sync has covered.
	written, synced int64
}

// log is one copy. writing is held over its writes to the medium, and the store's mu guards the rest.
type log struct {
	writing sync.Mutex
	slotAt  int32
	slot
	copy journal.Copy
	// loading is set until Load. unsound says that a failed sync may have lost any of it.
	loading, unsound bool
	// misreads counts the Loads in a row that could not read the record at misreadAt.
	misreads  int
	misreadAt int64
	// recorded is the slot as last written.
	recorded slot

	// segments has those from the place base on. tail is where the next record goes.
	segments   []int32
	base, tail int64
	// primed is how far zeros have been written ahead of the tail, and commits says that it is worth it.
	primed  int64
	commits bool
	// marks has the head, and from there a record every markStep.
	marks      []mark
	cost       int64
	lastChange uint64

	index index
	// pending has the last batch, which is not shown before all holders are known to have it.
	pending []entry
	shown   uint64
}

// mark is where a batch's record begins, the cost of all before it, and when it came.
type mark struct {
	number          uint64
	pos, cost, time int64
}

const markStep = 256 << 10

func (l *log) flushedNow() uint64 { return l.copy.First - 1 }

// Open reads the tables of a medium. Each log that they name answers journal.ErrLoading until Load.
func Open(m Medium, label Label, boot Boot) (*Store, error) {
	s := &Store{Label: label, medium: m, boot: boot, logs: map[uint64]*log{}}
	tables := make([]byte, s.dataAt())
	if _, err := m.ReadAt(tables, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, ofMedium(err)
	}
	bySerial := map[uint64]*log{}
	for i := int32(s.slots()) - 1; i >= 0; i-- {
		found, ok := s.parseSlot(tables[LabelSize+int(i)*slotSize:][:slotSize])
		if !ok || bySerial[found.serial] != nil {
			s.freeSlots = append(s.freeSlots, i)
			continue
		}
		l := &log{slotAt: i, slot: found, recorded: found, loading: true, base: found.head.pos / s.Segment}
		bySerial[l.serial], s.serial = l, max(s.serial, l.serial)
	}
	// A power loss can bring back a copy that was freed, beside its successor.
	for _, serial := range slices.Sorted(maps.Keys(bySerial)) {
		l := bySerial[serial]
		if old := s.logs[l.id]; old != nil {
			delete(bySerial, old.serial)
			if err := s.erase(old); err != nil {
				return nil, err
			}
		}
		s.logs[l.id] = l
	}
	return s, s.claimSegments(tables[s.tableAt():], bySerial)
}

// Usage is a store's space, in bytes.
type Usage struct {
	Size, Used int64
	// Unsynced is what a power loss could take.
	Unsynced int64
	// Logs counts the copies, and Open those that take batches.
	Logs, Open int
	// Unsettled says that Sync has something to do.
	Unsettled bool
}

// Usage does no I/O.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := Usage{Size: s.segments() * s.Segment, Unsynced: s.written - s.synced, Logs: len(s.logs), Unsettled: s.written > s.synced}
	u.Used = u.Size - int64(len(s.free))*s.Segment
	for _, l := range s.logs {
		if l.copy.State == journal.Open {
			u.Open++
		}
		u.Unsettled = u.Unsettled || l.syncable() && l.slotNow(l.keptNow()) != l.recorded
	}
	return u
}

// Unsynced is that of Usage.
func (s *Store) Unsynced() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.written - s.synced
}

// Held is one line of Logs.
type Held struct {
	ID, Cluster uint64
	Loading     bool
	Bytes       int64
}

// Logs lists the copies, smallest first.
func (s *Store) Logs() (all []Held) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(s.logs)) {
		l := s.logs[id]
		all = append(all, Held{id, l.cluster, l.loading, int64(len(l.segments)) * s.Segment})
	}
	slices.SortStableFunc(all, func(a, b Held) int { return cmp.Compare(a.Bytes, b.Bytes) })
	return all
}

// find needs the lock.
func (s *Store) find(id uint64) (*log, error) {
	switch l := s.logs[id]; {
	case l == nil || !l.loading && l.copy.State == journal.Absent:
		return nil, journal.ErrMissing
	case l.loading:
		return nil, journal.ErrLoading
	default:
		return l, nil
	}
}

// Seal ends a log for good. If it has batch last, it drops those up to flushed.
// The next Sync makes that durable.
func (s *Store) Seal(id, last, flushed uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, err := s.find(id)
	if err != nil {
		return err
	}
	_, _ = l.copy.Seal() // it is not absent
	if l.sealed = true; flushed < last && last <= l.copy.Last && flushed > l.flushedNow() {
		l.show(last) // it may be what overwrote them
		dropped := l.marks[0].cost
		l.copy.First = flushed + 1
		l.dropMarks()
		l.index.tidy(flushed, int((l.marks[0].cost-dropped)/journal.MinCost)/16+1)
	}
	return nil
}

// Summary describes a log. Now is on the clock that Append was given.
func (s *Store) Summary(id uint64, now int64) (journal.Summary, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, err := s.find(id)
	if err != nil {
		return journal.Summary{}, err
	}
	summary := journal.Summary{Last: l.copy.Last, Flushed: l.flushedNow(), Condition: l.condition, Synced: l.synced == l.copy.Last && !l.unsound}
	if l.lastChange > summary.Flushed {
		summary.Dirty, summary.Age = max(journal.MinCost, l.cost-l.marks[0].cost), time.Duration(max(0, now-l.marks[0].time))
	}
	return summary, nil
}

// Delete frees a log, if the store has it.
func (s *Store) Delete(id uint64) error {
	s.mu.Lock()
	l := s.logs[id]
	delete(s.logs, id)
	s.mu.Unlock()
	if l == nil {
		return nil
	}
	return s.erase(l)
}

// erase frees a log that nobody can find any more.
func (s *Store) erase(l *log) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	err := s.write(make([]byte, slotSize), LabelSize+int64(l.slotAt)*slotSize)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.release(l.segments)
	s.freeSlots, l.segments = append(s.freeSlots, l.slotAt), nil
	return err
}

func (s *Store) write(p []byte, off int64) error {
	_, err := s.medium.WriteAt(p, off)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written += int64(len(p))
	return ofMedium(err)
}

// Check fails if the medium no longer has the store's label.
func (s *Store) Check() error {
	p := make([]byte, labelBytes)
	if _, err := s.medium.ReadAt(p, 0); err != nil {
		return ofMedium(fmt.Errorf("reading its label: %w", err))
	}
	if label, err := ParseLabel(p); err != nil || label != s.Label {
		return ErrLabel
	}
	return nil
}
