package journal

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	sector  = 512
	sectors = 64
	writers = 4
)

// allowed has the values that each sector may hold. A trim is the value 0.
type allowed [sectors][]uint32

func (a *allowed) clone() (c allowed) {
	for i := range a {
		c[i] = slices.Clone(a[i])
	}
	return c
}

// model drives a journal through faults, and knows what it may answer.
type model struct {
	*world
	rng     *rand.Rand
	keeper  *Keeper
	journal *Journal
	options Options
	last    uint32
	running sync.WaitGroup

	guard sync.Mutex
	// What a read may find now, after the disk loses power, and after the
	// journal is lost too.
	now, afterPowerLoss, afterAnyLoss allowed
}

type modelCounts struct{ replays, losses, journaled int }

func TestNoAcknowledgedWriteIsLostSilently(t *testing.T) {
	var counts modelCounts
	const seeds = 120
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { runModel(t, seed, &counts) })
		})
	}
	if t.Logf("%+v", counts); counts.replays < seeds || counts.losses < seeds/10 || counts.journaled < seeds {
		t.Error("the runs no longer reach the cases that matter")
	}
}

func runModel(t *testing.T, seed uint64, counts *modelCounts) {
	m := &model{world: newWorld(t, 1+int(seed%3), sectors*sector), rng: rand.New(rand.NewPCG(seed, 0)), options: back}
	if m.older = seed%5 == 0; seed%4 == 0 {
		m.add(Holder{Name: "desk", Domain: "office", Volunteer: true})
	}
	for i := range sectors {
		m.now[i], m.afterPowerLoss[i], m.afterAnyLoss[i] = []uint32{0}, []uint32{0}, []uint32{0}
	}
	m.journal = m.mustOpen(m.options)
	m.keeper = m.journal.keeper
	for range 40 {
		m.startWrites()
		time.Sleep(m.someTime())
		if m.rng.IntN(3) == 0 {
			m.upset()
			time.Sleep(m.someTime())
		}
		if m.rng.IntN(6) == 0 {
			counts.journaled += int(min(1, m.keeper.Journaled.Load()))
			m.crash(counts)
		}
		m.running.Wait()
		// A read that no holder can answer ends the term.
		for m.journal.Read(make([]byte, sectors*sector), 0) != nil {
			if m.journal.Lost() == nil || m.replayable() {
				t.Fatalf("a read failed, though a holder has the journal: %v", m.journal.Lost())
			}
			m.crash(counts)
		}
		m.check()
		if m.rng.IntN(4) == 0 {
			m.flush()
		}
		if m.rng.IntN(2) == 0 {
			m.heal()
		}
	}
	m.heal()
	if time.Sleep(time.Second); m.journal.Lost() != nil {
		m.crash(counts)
		m.heal()
	}
	must(t, m.journal.Close())
	m.disk.Crash(m.rng)
	m.journal = m.mustOpen(Options{})
	if m.check(); m.keeper.Dirty.Load() != 0 || m.record() != nil {
		t.Errorf("%d dirty bytes are still charged, or the record %v is left", m.keeper.Dirty.Load(), m.record())
	}
}

// someTime is from microseconds to seconds, so that faults fall into every phase.
func (m *model) someTime() time.Duration {
	return time.Duration(m.rng.Int64N(int64(200*time.Microsecond) << m.rng.IntN(15)))
}

// startWrites gives each writer a part of its own, as the SCSI unit orders overlapping writes.
func (m *model) startWrites() {
	const part = sectors / writers
	for writer := range writers {
		rng, j, first := rand.New(rand.NewPCG(m.rng.Uint64(), 0)), m.journal, m.last+1
		m.last += 3
		m.running.Go(func() {
			for value := first; value < first+3; value++ {
				from := rng.IntN(part)
				m.write(j, writer*part+from, 1+rng.IntN(part-from), value*uint32(min(1, rng.IntN(6))))
			}
		})
	}
}

func (m *model) write(j *Journal, first, count int, value uint32) {
	var err error
	if value == 0 {
		err = j.Trim(int64(first*sector), int64(count*sector))
	} else {
		err = j.Write(bytes.Repeat(binary.BigEndian.AppendUint32(nil, value), count*sector/4), int64(first*sector))
	}
	m.guard.Lock()
	defer m.guard.Unlock()
	for i := first; i < first+count; i++ {
		if err == nil {
			m.now[i] = nil
		}
		for _, a := range []*allowed{&m.now, &m.afterPowerLoss, &m.afterAnyLoss} {
			a[i] = append(a[i], value)
		}
	}
}

func (m *model) upset() {
	holder := m.holders[m.rng.IntN(len(m.holders))]
	switch n := m.rng.IntN(8); n {
	case 0, 1:
		if n == 0 || holder.Volunteer {
			m.wipe(holder)
		} else {
			m.restart(holder.Name, nil)
		}
	case 2, 3:
		m.afflict(holder.Name, ailment(m.rng.IntN(int(ailments))))
	case 4:
		m.store.Down.Store(true)
	case 5:
		m.store.Unsure.Store(true)
	case 6:
		m.failDisk(errFault)
	case 7:
		m.options = []Options{{}, back, toPeers, durable}[m.rng.IntN(4)]
		m.journal.SetOptions(m.options)
	}
}

func (m *model) heal() {
	m.store.Down.Store(false)
	m.store.Unsure.Store(false)
	m.failDisk(nil)
	for _, h := range m.holders {
		m.afflict(h.Name, healthy)
	}
	m.keeper.Probe(m.t.Context())
}

func (m *model) flush() {
	if m.journal.Flush() == nil {
		m.afterPowerLoss = m.now.clone()
		if !m.options.FlushToPeers && !m.options.FlushToJournal {
			m.afterAnyLoss = m.now.clone()
		}
	}
}

func (m *model) check() {
	m.t.Helper()
	got := make([]byte, sectors*sector)
	must(m.t, m.journal.Read(got, 0))
	for i := range sectors {
		p := got[i*sector:][:sector]
		if value := binary.BigEndian.Uint32(p); !slices.Contains(m.now[i], value) || !bytes.Equal(p[4:], p[:sector-4]) {
			m.t.Fatalf("sector %d holds %d, want one of %v", i, value, m.now[i])
		}
	}
}

// crash ends the owner, perhaps with a holder and the disk's power, and has
// others take over until one succeeds.
func (m *model) crash(counts *modelCounts) {
	m.journal.Abandon()
	m.running.Wait()
	if m.record() != nil {
		counts.replays++
	}
	for attempt := 0; ; attempt++ {
		if m.rng.IntN(2) == 0 {
			m.disk.Crash(m.rng)
			m.now = m.afterPowerLoss.clone()
		}
		if m.rng.IntN(2) == 0 {
			m.wipe(owner)
		}
		limit := time.Hour
		if attempt < 2 {
			m.upset()
			limit = m.someTime()
		} else {
			m.heal()
		}
		ctx, cancel := context.WithTimeout(m.t.Context(), limit)
		m.keeper = m.world.keeper()
		j, err := m.open(ctx, m.keeper, m.options)
		cancel()
		switch {
		case err == nil:
			m.journal = j
			return
		case errors.Is(err, ErrLost) && m.replayable():
			m.t.Fatalf("a holder has the journal, yet: %v", err)
		case attempt < 2:
		case errors.Is(err, ErrLost):
			counts.losses++
			must(m.t, m.keeper.AcceptLoss(m.t.Context(), "v"))
			m.now, m.afterPowerLoss = m.afterAnyLoss.clone(), m.afterAnyLoss.clone()
		default:
			m.t.Fatal(err)
		}
	}
}
