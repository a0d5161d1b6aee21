package owner

import (
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// surveyWait is how long after a survey began its result is still waited for.
	surveyWait = 100 * time.Millisecond
	// surveyRest times its own length follows a survey, unless it was quicker than briefSurvey.
	surveyRest  = 10
	briefSurvey = 5 * time.Millisecond
	// surveyInterval keeps the figures recent while nobody asks.
	surveyInterval = 10 * time.Second
	// settling is how long after a change a layer's size may still move, as when trims are carried out.
	settling = 30 * time.Second
	// remeasure finds the changes that nothing has announced.
	remeasure = 5 * time.Minute
)

// usage measures the space of the volumes that are open here, where writes are
// known of, so that the storage of an idle volume is left alone.
type usage struct {
	mu sync.Mutex
	// ended is nil unless a survey runs.
	ended           chan struct{}
	began, restedAt time.Duration
	bytes           map[[16]byte]int64

	// Only the survey that runs uses these.
	state  *catalog.State
	own    map[string][]catalog.Layer
	layers map[string]measure
}

// measure is a layer's size, and what was known of the layer then.
type measure struct {
	record          catalog.Layer
	term            uint64
	writes          int64
	bytes           int64
	known           bool
	takenAt, busyAt time.Duration
}

// Used returns the bytes that the own layers of each open volume take, where that
// is known. It waits briefly for fresh figures, and never for storage that hangs.
func (k *Keeper) Used() map[[16]byte]int64 {
	u := &k.usage
	u.mu.Lock()
	now := clock.Now()
	if u.ended == nil && now >= u.restedAt {
		u.ended, u.began = make(chan struct{}), now
		go k.survey() // Stop need not wait for it
	}
	ended, patience := u.ended, u.began+surveyWait-now
	u.mu.Unlock()
	if ended != nil && patience > 0 {
		wake.Pause(k.life, ended, patience)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.bytes
}

func (k *Keeper) watchUsage() {
	for wake.Pause(k.life, nil, surveyInterval) {
		k.Used()
	}
}

func (k *Keeper) survey() {
	u, volumes := &k.usage, k.Known()
	if u.state != volumes.State {
		u.state, u.own = volumes.State, layering.OwnLayers(volumes.State)
	}
	layers, bytes := make(map[string]measure, len(u.layers)), map[[16]byte]int64{}
	for _, v := range volumes.ByName {
		s := v.Stack()
		if s == nil || k.life.Err() != nil {
			continue
		}
		sum, known := int64(0), true
		for _, record := range u.own[v.Record().ID] {
			m := s.measure(record, u.layers[record.ID])
			layers[record.ID], sum, known = m, sum+m.bytes, known && m.known
		}
		if known {
			bytes[v.ID] = sum
		}
	}
	u.layers = layers
	u.mu.Lock()
	defer u.mu.Unlock()
	now := clock.Now()
	if took := now - u.began; took > briefSurvey {
		u.restedAt = now + min(surveyRest*took, surveyInterval)
	}
	close(u.ended)
	u.ended, u.bytes = nil, bytes
}

// measure brings m up to date, if the layer may have changed. If its storage fails, the last size stands.
func (s *Stack) measure(record catalog.Layer, m measure) measure {
	now, changed := clock.Now(), record != m.record || record.Merging
	if !record.Sealed {
		_, writes, running := s.Contents()
		journal, _ := s.WriteBack()
		changed = changed || s.Term != m.term || writes != m.writes || running > 0 || journal.DirtyBytes > 0 || s.Volume.Record().Flattening
		m.term, m.writes = s.Term, writes
	}
	// The first sight of a layer is no change of it.
	if changed && (m.known || m.writes > 0) {
		m.busyAt = now
	}
	due := !m.known || m.takenAt < m.busyAt+settling && m.busyAt != 0 || now-m.takenAt > remeasure
	if m.record = record; due && s.Chain.PoolTrouble() == nil {
		if bytes, err := s.Volume.k.Layers.Taken(record); err == nil {
			m.bytes, m.known, m.takenAt = bytes, true, now
		}
	}
	return m
}
