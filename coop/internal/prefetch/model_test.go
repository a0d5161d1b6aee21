package prefetch

import (
	"container/list"
	"math/rand/v2"
	"slices"
	"time"
)

const block = 4096

// model runs a Planner in virtual time, with one reader at depth 1, an LRU
// cache, and disks that each serve some requests at once.
type model struct {
	Planner
	c       Conditions
	detect  bool
	latency time.Duration     // of a request
	per128K bool              // latency is for each 128 KiB
	noise   *rand.Rand        // if set, requests take a fifth longer on average
	think   time.Duration     // between reads
	paths   [][]time.Duration // when each channel of each node's path is free

	lru     *list.List
	blocks  map[int64]*list.Element
	pool    map[int64]time.Duration // blocks at peers, and when they get there
	running []event
	beside  *neighbour

	waits, misses, diskBytes int64
	waited                   time.Duration
	moves                    [3]int
	deepest                  int
}

type cached struct {
	block int64
	ready time.Duration
}

type event struct {
	at      time.Duration
	job     Job
	outcome Outcome
}

// neighbour reads the same disk at depth 1, without hints.
type neighbour struct {
	next  time.Duration
	reads int
}

func newModel(latency time.Duration, paths, channels int) *model {
	m := &model{
		c:      Conditions{Size: 64 << 30, BlockSize: block, Memory: 128 << 20},
		detect: true, latency: latency, think: 250 * time.Microsecond,
		lru: list.New(), blocks: map[int64]*list.Element{}, pool: map[int64]time.Duration{},
	}
	m.c.Providers, m.c.PeerMemory = paths-1, int64(paths-1)*m.c.Memory
	for range paths {
		m.paths = append(m.paths, make([]time.Duration, channels))
	}
	return m
}

func farDisk() *model { return newModel(5*time.Millisecond, 1, 64) }

func busyDisk(paths int) *model {
	m := newModel(time.Millisecond, paths, 1)
	m.per128K, m.think = true, 50*time.Microsecond
	return m
}

func (m *model) disk(path int, bytes int64) (done time.Duration) {
	const roundTrip = 100 * time.Microsecond
	cost := m.latency
	if m.per128K {
		cost *= time.Duration((bytes + 128<<10 - 1) / (128 << 10))
	}
	if m.noise != nil {
		cost += time.Duration(m.noise.ExpFloat64() * float64(m.latency) / 5)
	}
	channels := m.paths[path]
	i := slices.Index(channels, slices.Min(channels))
	channels[i] = max(channels[i], m.c.Now+roundTrip) + cost
	return channels[i]
}

func (m *model) insert(b int64, ready time.Duration) {
	m.blocks[b] = m.lru.PushFront(&cached{b, ready})
	if int64(m.lru.Len()) > m.c.Memory/block {
		delete(m.blocks, m.lru.Remove(m.lru.Back()).(*cached).block)
	}
}

// fetch returns when the range will have arrived.
func (m *model) fetch(r Range, path int, demand bool) (ready time.Duration, o Outcome) {
	ready = m.c.Now
	var absent []int64
	for b := r.Off / block; b*block < r.End(); b++ {
		if e := m.blocks[b]; e != nil {
			ready = max(ready, e.Value.(*cached).ready)
			if demand {
				m.lru.MoveToFront(e)
			}
			continue
		}
		absent = append(absent, b)
		if at, ok := m.pool[b]; ok {
			ready = max(ready, max(at, m.c.Now)+100*time.Microsecond)
		} else {
			o.FromDisk += block
		}
	}
	if o.FromDisk > 0 {
		ready = max(ready, m.disk(path, o.FromDisk))
		m.diskBytes += o.FromDisk
	}
	for _, b := range absent {
		if o.Pooled = path > 0; o.Pooled {
			m.pool[b] = ready
		} else {
			m.insert(b, ready)
		}
	}
	o.Fetched, o.Took = int64(len(absent))*block, ready-m.c.Now
	return ready, o
}

func (m *model) pump() {
	for {
		j, ok := m.Next(m.c)
		if !ok {
			return
		}
		if j.Off < 0 || j.Length <= 0 {
			panic("a load outside the volume")
		}
		path := 0
		if j.Move == DiskToPeer {
			path = int(uint64(j.Off/Piece) * 0x9e3779b97f4a7c15 >> 33 % uint64(len(m.paths)))
		}
		at, o := m.fetch(j.Range, path, false)
		m.running = append(m.running, event{at, j, o})
		m.moves[j.Move]++
		m.deepest = max(m.deepest, len(m.running))
	}
}

func (m *model) advance(to time.Duration) {
	for {
		first, at := -1, to+1
		for i, e := range m.running {
			if e.at < at {
				first, at = i, e.at
			}
		}
		switch {
		case m.beside != nil && m.beside.next < at:
			m.c.Now = max(m.c.Now, m.beside.next)
			m.beside.next = m.disk(0, block)
			m.beside.reads++
		case first >= 0:
			e := m.running[first]
			m.running, m.c.Now = slices.Delete(m.running, first, first+1), at
			m.Done(e.job, e.outcome, m.c)
			m.pump()
		default:
			m.c.Now = to
			return
		}
	}
}

func (m *model) read(r Range) {
	ready, o := m.fetchAfterObserve(r)
	if o.FromDisk > 0 {
		m.misses++
	}
	if wait := ready - m.c.Now; wait > m.latency/10 {
		m.waits++
		m.waited += wait
	}
	m.advance(ready + m.think)
}

func (m *model) fetchAfterObserve(r Range) (time.Duration, Outcome) {
	hit := true
	for b := r.Off / block; b*block < r.End(); b++ {
		hit = hit && m.blocks[b] != nil && m.blocks[b].Value.(*cached).ready <= m.c.Now
	}
	m.Observe(r, hit, m.detect, m.c)
	defer m.pump()
	return m.fetch(r, 0, true)
}

func (m *model) hint(ranges []Range) *model {
	for _, r := range ranges {
		m.Hint(r, m.c.Now)
		m.pump()
	}
	return m
}

func (m *model) run(reads []Range) *model {
	for _, r := range reads {
		m.read(r)
	}
	return m
}

func (m *model) plain() *model {
	m.detect = false
	return m
}
