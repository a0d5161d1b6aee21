package backup

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	maxCached = (48 << 20) / chunkSize
	// maxUnread keeps reading ahead from pushing out what was read ahead.
	maxUnread = maxCached / 2
)

// chunkCache has the chunks that images fetched last, and those on their way.
type chunkCache struct {
	mu     sync.Mutex
	chunks map[chunkKey]*cachedChunk
	// order has the oldest first.
	order  []*cachedChunk
	unread int
}

type chunkKey struct {
	backup runID
	number int64
}

type cachedChunk struct {
	chunkKey
	// Once ready is closed there is an error, a buffer, or for a hole neither.
	ready  chan struct{}
	buffer *pagebuf.Buffer
	err    error
	// users counts the cache, the fetch and each reader.
	users  atomic.Int32
	unread bool
}

func release(chunks []*cachedChunk) {
	for _, c := range chunks {
		c.release()
	}
}

func (c *cachedChunk) release() {
	if c.users.Add(-1) == 0 {
		c.buffer.Release()
	}
}

// claim returns chunks that the caller must release, and among them those that
// it must fetch and finish. Ahead of need it may return fewer.
func (cache *chunkCache) claim(backup runID, first, end int64, ahead bool) (held, fresh []*cachedChunk) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.chunks == nil {
		cache.chunks = map[chunkKey]*cachedChunk{}
	}
	for number := first; number < end && (!ahead || cache.unread < maxUnread); number++ {
		key := chunkKey{backup, number}
		c := cache.chunks[key]
		if c == nil {
			c = &cachedChunk{chunkKey: key, ready: make(chan struct{}), unread: ahead}
			c.users.Store(2)
			cache.chunks[key], cache.order, fresh = c, append(cache.order, c), append(fresh, c)
			if ahead {
				cache.unread++
			}
		} else if !ahead {
			cache.markRead(c)
		}
		c.users.Add(1)
		held = append(held, c)
	}
	for len(cache.order) > maxCached {
		cache.drop(cache.order[0])
		cache.order[0], cache.order = nil, cache.order[1:]
	}
	return held, fresh
}

func (cache *chunkCache) markRead(c *cachedChunk) {
	if c.unread {
		c.unread = false
		cache.unread--
	}
}

// drop leaves order to its caller.
func (cache *chunkCache) drop(c *cachedChunk) {
	if cache.chunks[c.chunkKey] == c {
		cache.markRead(c)
		delete(cache.chunks, c.chunkKey)
		c.release()
	}
}

func (cache *chunkCache) finish(c *cachedChunk, err error) {
	cache.mu.Lock()
	if c.err = err; err != nil {
		cache.drop(c)
	} else if c.buffer == nil {
		cache.markRead(c) // a copy skips holes
	}
	cache.mu.Unlock()
	close(c.ready)
	c.release()
}

func (cache *chunkCache) forget(backup runID) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	cache.order = slices.DeleteFunc(cache.order, func(c *cachedChunk) bool {
		if c.backup == backup {
			cache.drop(c)
		}
		return c.backup == backup
	})
}
