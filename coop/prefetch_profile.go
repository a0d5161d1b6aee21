package coop

import (
	"iter"
	"sync"
	"time"

	"github.com/cardd/cardd/coop/internal/prefetch"
)

// recordPause is the lull in new blocks after which a profile is handed over.
const recordPause = 2 * time.Second

// recording is guarded by Prefetcher.mu, except for what publishing guards.
type recording struct {
	prefetch.Recorder
	timer *time.Timer

	publishing sync.Mutex
	published  int64
	done       func([]byte)
}

// Record notes the order of first reads from now on, for at most five minutes
// or 2 GiB. It calls done with the profile so far, under 256 KiB, when no new
// block has been read for two seconds, at the limit, and during Close. Calls
// come one at a time from another goroutine, each with a longer profile.
func (p *Prefetcher) Record(done func(profile []byte)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	if p.recording != nil {
		p.endRecording()
	}
	r := &recording{done: done}
	r.timer = time.AfterFunc(recordPause, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.recording == r {
			p.publish(r)
		}
	})
	p.recording = r
	p.attend()
}

func (p *Prefetcher) record(read prefetch.Range, now time.Duration) {
	r := p.recording
	before := r.Bytes()
	if !r.Add(read, now) {
		p.endRecording()
	} else if r.Bytes() > before {
		r.timer.Reset(recordPause)
	}
}

func (p *Prefetcher) endRecording() {
	p.recording.timer.Stop()
	p.publish(p.recording)
	p.recording = nil
}

func (p *Prefetcher) publish(r *recording) {
	p.tasks.Go(func() {
		r.publishing.Lock()
		defer r.publishing.Unlock()
		p.mu.Lock()
		bytes, profile := r.Bytes(), r.Profile()
		p.mu.Unlock()
		if bytes > r.published {
			r.published = bytes
			r.done(profile)
		}
	})
}

// Play prefetches along a recorded profile, starting at the next read.
func (p *Prefetcher) Play(profile []byte) error {
	ranges, err := prefetch.DecodeProfile(profile)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.profile = ranges
	p.attend()
	return nil
}

// ProfileRanges yields the offset and length of each range of a profile, in order.
func ProfileRanges(profile []byte) (iter.Seq2[int64, int64], error) {
	ranges, err := prefetch.DecodeProfile(profile)
	if err != nil {
		return nil, err
	}
	return func(yield func(off, length int64) bool) {
		for _, r := range ranges {
			if !yield(r.Off, r.Length) {
				return
			}
		}
	}, nil
}
