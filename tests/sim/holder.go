package main

import (
	"cmp"
	"errors"
	"iter"
	"time"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
)

const (
	segmentSize = 512
	// syncBehind is how much may be unsynced before a sync begins unasked.
	syncBehind = 8 << 10
	// callTime is how long a holder waits for a sync that it can do without.
	callTime = 1500 * ms
	// orphanTime is how old a log that the catalog does not name must be to be freed.
	orphanTime = 2 * time.Minute
)

var (
	errStorage = errors.New("its journal's disk fails")
	errLeaving = errors.New("it is stopping")
)

// held does for a process what replication/internal/held does.
type held struct {
	file  *file
	store *logstore.Store
	// faulty is set from a failed call until a probe works.
	faulty bool
	// syncs wait their turn. The first runs, and endSync cuts it short.
	syncs   []func()
	endSync func()
}

// openStore begins with what the disk has, and formats it if that is no journal.
func (p *process) openStore() {
	w := p.w
	if p.file != nil {
		p.file.closed = true
	}
	p.file, p.store = &file{disk: &p.disk, w: w}, nil
	label, err := logstore.ParseLabel(p.disk.cached[:logstore.LabelSize])
	if err != nil {
		label, p.disk.harmedAt = logstore.Label{Size: w.scale.journal, Segment: segmentSize, Nonce: w.rand.Uint64()}, w.now
		if err = logstore.Format(p.file, label); err != nil {
			p.disk.wipe()
		}
	}
	var store *logstore.Store
	if err == nil {
		store, err = logstore.Open(p.file, label, p.disk.boot)
	}
	if p.faulty = err != nil; err == nil {
		p.store = store
		for _, l := range store.Logs() {
			p.load(l.ID)
		}
	}
}

func (p *process) load(id uint64) {
	store := p.store
	p.after(p.w.between(0, 4*p.w.scale.sync), func() {
		if condition, err := store.Load(id, func() bool { return p.store != store }); err == nil && condition != journal.Whole {
			p.w.say(p.name, "", "finds its copy of log %x %s", id, conditionNames[condition])
		}
	})
}

// closeStore is the end of the process, as its disk sees it.
func (p *process) closeStore() {
	if p.file.closed = true; p.endSync != nil {
		p.endSync()
	}
}

// sync runs work as a coroutine, which rests in each sync of the file while the world goes on.
func (p *process) sync(work func(*logstore.Store) error, then func(error)) {
	store, file := p.store, p.file
	p.syncs = append(p.syncs, func() {
		err := errStorage
		resume, stop := iter.Pull(func(wait func(struct{}) bool) {
			if file.wait = wait; store != nil {
				err = work(store)
			}
			file.wait = nil
		})
		p.endSync = stop
		var step func()
		step = func() {
			if _, waits := resume(); waits {
				p.after(p.syncTime(), step)
				return
			}
			if p.syncs = p.syncs[1:]; len(p.syncs) > 0 {
				p.soon(p.syncs[0])
			}
			then(p.noted(err))
		}
		step()
	})
	if len(p.syncs) == 1 {
		p.syncs[0]()
	}
}

func (p *process) syncTime() time.Duration {
	if p.disk.slow > 0 {
		return p.w.between(0, 4*time.Second)
	}
	return p.w.between(100*µs, p.w.scale.sync)
}

func (p *process) noted(err error) error {
	if _, failed := errors.AsType[logstore.MediumError](err); failed {
		p.faulty = true
		return errStorage
	}
	return err
}

// keepTending syncs what nobody has, notices a disk that was wiped, and ends a fault.
func (p *process) keepTending() {
	p.after(time.Second, p.keepTending)
	if p.file.closed {
		return
	}
	if p.store == nil || errors.Is(p.store.Check(), logstore.ErrLabel) {
		p.openStore()
	}
	switch store := p.store; {
	case store == nil || len(p.syncs) > 0:
	case p.faulty:
		id := p.w.rand.Uint64() | 1<<63
		_, err := store.Append(logstore.Addition{ID: id, Number: 1, Batch: make([]byte, segmentSize)})
		p.sync((*logstore.Store).Sync, func(unsynced error) {
			p.faulty = cmp.Or(store.Delete(id), unsynced) != nil || err != nil && !errors.Is(err, logstore.ErrFull)
		})
	case store.Usage().Unsettled:
		p.sync((*logstore.Store).Sync, func(error) {})
	}
	if p.tendings++; p.tendings%8 == 0 {
		p.sweep(orphanTime)
	}
}

// sweep frees the copies that the catalog does not name.
func (p *process) sweep(age time.Duration) {
	if p.store == nil {
		return
	}
	w := p.w
	for _, l := range p.store.Logs() {
		if l.ID > uint64(len(w.logs)) || w.now-w.logs[l.ID-1].began >= age && w.logIn(w.raft.latest(), l.ID) == nil {
			_ = p.noted(p.store.Delete(l.ID))
		}
	}
}

// takes says why the process takes no batch, or with begins no new log.
func (p *process) takes(begins bool) error {
	switch {
	case p.faulty || p.store == nil:
		return errStorage
	case begins && p.stopping:
		return errLeaving
	case begins && !p.store.HasRoom():
		return logstore.ErrFull
	}
	return nil
}

func (p *process) append(a logstore.Addition, eager bool, reply func(journal.Reply)) {
	a.Indexed, a.Time = true, int64(p.w.now)
	try := func(err error) error {
		if err == nil {
			_, err = p.store.Append(a)
		}
		return p.noted(err)
	}
	// The store's own share is never under LeastShare, which is more than all of it here.
	r := journal.Reply{Share: p.w.scale.share}
	answer := func(err error) {
		if r.Err, r.Leaving = err, p.stopping; err != nil || !eager {
			reply(r)
			return
		}
		p.syncBriefly(a.ID, func(err error) {
			if r.Synced = err == nil; !errors.Is(err, errSilent) {
				r.Err = err
			}
			reply(r)
		})
	}
	if err := p.takes(a.Number == 1); err != nil {
		answer(err)
	} else if err = try(nil); errors.Is(err, logstore.ErrFull) {
		p.w.tally[fullJournals]++
		p.sync(func(s *logstore.Store) error { return errors.Join(s.Sync(), s.Sync()) }, func(err error) { answer(try(cmp.Or(err, p.takes(false)))) })
	} else if answer(err); len(p.syncs) == 0 && p.store.Unsynced() > syncBehind {
		p.sync((*logstore.Store).Sync, func(error) {})
	}
}

func (p *process) syncLog(id uint64, then func(error)) {
	p.sync(func(s *logstore.Store) error { return s.SyncLog(id) }, then)
}

// syncBriefly gives up with errSilent before the owner would.
func (p *process) syncBriefly(id uint64, then func(error)) {
	then = once(then)
	p.after(callTime, func() { then(errSilent) })
	p.syncLog(id, then)
}

func (p *process) survey(a *journal.Action, reply func(journal.Reply)) {
	id, store := a.Record.Log, p.store
	if err := p.withStore(func(s *logstore.Store) error { return s.Seal(id, a.Number, a.Flushed) }); err != nil {
		reply(journal.Reply{Err: err})
		return
	}
	p.syncBriefly(id, func(error) {
		summary, err := store.Summary(id, int64(p.w.now))
		reply(journal.Reply{Err: err, Summary: summary})
	})
}

func (p *process) withStore(work func(*logstore.Store) error) error {
	if p.store == nil {
		return errStorage
	}
	return p.noted(work(p.store))
}

func (p *process) doubt(id uint64) error {
	err := p.withStore(func(s *logstore.Store) error { return s.Doubt(id) })
	if err == nil {
		p.load(id)
	}
	return err
}

func (p *process) importAll(id, number, flushed uint64, batches []byte) error {
	a, err := logstore.Addition{ID: id, Number: number, Flushed: flushed, Indexed: true, Time: int64(p.w.now)}, p.takes(true)
	for ; len(batches) > 0 && err == nil; a.Number++ {
		if a.Batch, batches, err = logstore.CutBatch(batches); err == nil {
			err = p.store.Import(a)
		}
	}
	return p.noted(err)
}
