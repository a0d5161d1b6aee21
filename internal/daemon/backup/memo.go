package backup

import (
	"container/list"
	"sync"
)

// memo keeps the values that were used last, up to a total weight. Those who
// ask for one at the same time share one load. Failures are not kept.
type memo[K comparable, V any] struct {
	limit int
	weigh func(V) int

	mu      sync.Mutex
	entries map[K]*memoEntry[K, V]
	recent  list.List
	weight  int
}

type memoEntry[K comparable, V any] struct {
	key    K
	loaded chan struct{}
	value  V
	err    error
	// place is nil until the value is there.
	place *list.Element
}

func newMemo[K comparable, V any](limit int, weigh func(V) int) *memo[K, V] {
	return &memo[K, V]{limit: limit, weigh: weigh, entries: map[K]*memoEntry[K, V]{}}
}

// one weighs all values alike.
func one[V any](V) int { return 1 }

func (m *memo[K, V]) get(key K, load func() (V, error)) (V, error) {
	m.mu.Lock()
	if e := m.entries[key]; e != nil {
		if e.place != nil {
			m.recent.MoveToFront(e.place)
		}
		m.mu.Unlock()
		<-e.loaded
		return e.value, e.err
	}
	e := &memoEntry[K, V]{key: key, loaded: make(chan struct{})}
	m.entries[key] = e
	m.mu.Unlock()

	e.value, e.err = load()
	m.mu.Lock()
	defer m.mu.Unlock()
	close(e.loaded)
	if e.err != nil {
		delete(m.entries, key)
		return e.value, e.err
	}
	e.place = m.recent.PushFront(e)
	for m.weight += m.weigh(e.value); m.weight > m.limit; {
		m.drop(m.recent.Back().Value.(*memoEntry[K, V]))
	}
	return e.value, nil
}

// peek returns the value if it is there, and otherwise the zero value.
func (m *memo[K, V]) peek(key K) (value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.entries[key]; e != nil && e.place != nil {
		value = e.value
	}
	return value
}

func (m *memo[K, V]) forget(key K) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if e := m.entries[key]; e != nil && e.place != nil {
		m.drop(e)
	}
}

func (m *memo[K, V]) drop(e *memoEntry[K, V]) {
	m.recent.Remove(e.place)
	delete(m.entries, e.key)
	m.weight -= m.weigh(e.value)
}
