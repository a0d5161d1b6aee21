package backup

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// readPatience is under the 30 s after which most guests give up on a command.
	readPatience = 25 * time.Second
	// A stream is read ahead of by as much as it has read, between these.
	minAhead, maxAhead = 1 << 20, 16 << 20
	// maxWindow is how much of one Read is fetched at a time.
	maxWindow = 4 * leafSize
)

// Image is a backup as a read-only backend.Disk and backend.Mapper.
type Image struct {
	repository *Repository
	reader     *reader
	id         runID
	root       link
	size       int64
	life       context.Context
	end        context.CancelFunc

	mu sync.Mutex
	// streams has the latest first.
	streams [8]stream
}

// stream is a run of reads that follow each other, if not in strict order.
type stream struct{ end, length, ahead int64 }

// OpenImage reads the manifest. ctx bounds only that.
func (r *Repository) OpenImage(ctx context.Context, id string) (*Image, error) {
	v, run, manifest, err := r.open(ctx, id)
	if err != nil {
		return nil, err
	}
	m := &Image{repository: r, reader: v.forImages, id: run, root: manifest.Root, size: manifest.Info.Size}
	m.life, m.end = context.WithCancel(r.life)
	return m, nil
}

// Size is the volume's.
func (m *Image) Size() int64 { return m.size }

// Write fails.
func (m *Image) Write([]byte, int64) error { return backend.ErrReadOnly }

// Trim fails.
func (m *Image) Trim(_, _ int64) error { return backend.ErrReadOnly }

// Flush has nothing to do.
func (m *Image) Flush() error { return nil }

// Close makes reads that wait return.
func (m *Image) Close() error {
	m.end()
	m.repository.chunks.forget(m.id)
	return nil
}

var errClosed = fault.Errorf(fault.ErrUnreachable, "the backup was closed")

func (m *Image) check(off, length int64) error {
	if off < 0 || length < 0 || length > m.size-off {
		return fmt.Errorf("%d bytes at %d are outside the backup, which has %d", length, off, m.size)
	}
	if m.life.Err() != nil {
		return errClosed
	}
	return nil
}

// Mapped is backend.Mapper's, in steps of 64 KiB.
func (m *Image) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if err := m.check(off, length); err != nil {
		return 0, false, err
	}
	ctx, cancel := context.WithTimeout(m.repository.life, readPatience)
	defer cancel()
	number, l := off/chunkSize, m.root
	for level := rootLevel; ; level-- {
		span := chunksUnder(level)
		end := number/span*span + span
		if l.empty() || l.blocks == span*chunkBlocks {
			return min(end*chunkSize-off, length), !l.empty(), nil
		}
		if number < l.first {
			return min(l.first*chunkSize-off, length), false, nil
		}
		n, err := m.reader.node(ctx, l.ref, level)
		if err != nil {
			return 0, false, m.failure(err)
		}
		if level == 0 {
			has := func(number int64) bool { return len(n.chunks[childAt(0, number)].pieces) > 0 }
			for mapped = has(number); number < end && has(number) == mapped; {
				number++
			}
			return min(number*chunkSize-off, length), mapped, nil
		}
		l = n.links[childAt(level, number)]
	}
}

// failure keeps the end of the repository from passing for a failed medium.
func (m *Image) failure(err error) error {
	if m.life.Err() != nil {
		return errClosed
	}
	return err
}

// Read is backend.Disk's.
func (m *Image) Read(p []byte, off int64) error { return m.read(p, off, true) }

// ReadShare is Read that fetches nothing ahead, for one of several readers that take turns along a stream.
func (m *Image) ReadShare(p []byte, off int64) error { return m.read(p, off, false) }

func (m *Image) read(p []byte, off int64, ahead bool) error {
	if err := m.check(off, int64(len(p))); err != nil {
		return err
	}
	for window := range slices.Chunk(p, maxWindow) {
		if err := m.readWindow(window, off, ahead); err != nil {
			return m.failure(err)
		}
		off += int64(len(window))
	}
	return nil
}

func (m *Image) readWindow(p []byte, off int64, ahead bool) error {
	end := off + int64(len(p))
	var from, to int64
	if ahead {
		from, to = m.follow(off, end)
	}
	// What is to be read ahead in the last leaf goes into the same request.
	last := end
	if from < to && from == end {
		last = min(roundUp(end, leafSize), m.size)
		from = last
	}
	held := m.claim(off, last, false)
	defer release(held)
	if from < to {
		release(m.claim(from, to, true))
	}
	patience := time.NewTimer(readPatience)
	defer patience.Stop()
	for i := 0; len(p) > 0; i++ {
		select {
		case <-held[i].ready:
		case <-patience.C:
			return fault.Errorf(fault.ErrUnreachable, "the backup store %s has not answered a read in %v", m.repository.config.URL, readPatience)
		case <-m.life.Done():
			return errClosed
		}
		if held[i].err != nil {
			return held[i].err
		}
		n := min(len(p), chunkSize-int(off%chunkSize))
		if held[i].buffer == nil {
			clear(p[:n])
		} else {
			copy(p[:n], held[i].buffer.Bytes[off%chunkSize:])
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// follow notes a read, and returns what to read ahead for it.
func (m *Image) follow(off, end int64) (from, to int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	slack := 8 * (end - off)
	i := slices.IndexFunc(m.streams[:], func(s stream) bool { return s.length > 0 && off >= s.end-slack && off <= s.end+slack })
	s, known := stream{}, i >= 0
	if known {
		s = m.streams[i]
	} else {
		i = len(m.streams) - 1
	}
	s.length += max(min(end-s.end, end-off), 0)
	if !known {
		s.length = end - off
	}
	if s.end = max(s.end, end); known && s.length >= minAhead {
		from, to = max(s.ahead, s.end), min(roundUp(s.end+min(s.length, maxAhead), leafSize), m.size)
		s.ahead = max(s.ahead, to)
	}
	copy(m.streams[1:], m.streams[:i])
	m.streams[0] = s
	return from, to
}

// claim returns the chunks of a range, and fetches those that nobody has asked for yet.
func (m *Image) claim(off, end int64, ahead bool) []*cachedChunk {
	held, fresh := m.repository.chunks.claim(m.id, off/chunkSize, roundUp(end, chunkSize)/chunkSize, ahead)
	for len(fresh) > 0 {
		n := 1
		for n < len(fresh) && fresh[n].number/fanOut == fresh[0].number/fanOut {
			n++
		}
		go m.fetch(fresh[:n])
		fresh = fresh[n:]
	}
	return held
}

// fetch fills chunks of one leaf. Other images may wait for them, so it outlives this one.
// It goes on for as long as the store makes progress, so a read that is tried again gets further.
func (m *Image) fetch(chunks []*cachedChunk) {
	ctx := m.repository.life
	leaf, err := m.reader.leaf(ctx, m.root, chunks[0].number)
	wants := make([]*wanted, len(chunks))
	var filled []*wanted
	for i, c := range chunks {
		if wants[i] = (&wanted{err: err}); err != nil {
			continue
		}
		if wants[i].chunk = &leaf.chunks[childAt(0, c.number)]; len(wants[i].chunk.pieces) > 0 {
			c.buffer = pagebuf.Get(chunkSize)
			wants[i].data, filled = c.buffer.Bytes, append(filled, wants[i])
		}
	}
	m.reader.read(ctx, filled)
	for i, c := range chunks {
		m.repository.chunks.finish(c, wants[i].err)
	}
}
