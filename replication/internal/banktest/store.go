// Package banktest has the catalog and the volunteers that the bank's tests use.
package banktest

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Store is a catalog in memory. The zero value is empty and works.
type Store struct {
	// Down fails Sync and Update. Unsure fails an Update after it took effect.
	// Lags makes an Update first try the value before the last.
	Down, Unsure, Lags atomic.Bool

	updating sync.Mutex
	values   sync.Map
	former   map[string][]byte
}

var errNoQuorum = errors.New("no quorum")

// Get returns a value, or nil.
func (s *Store) Get(key string) []byte {
	value, _ := s.values.Load(key)
	p, _ := value.([]byte)
	return p
}

// Keys lists the keys with a prefix, in order.
func (s *Store) Keys(prefix string) []string {
	keys := map[string]bool{}
	for key := range s.values.Range {
		if strings.HasPrefix(key.(string), prefix) {
			keys[key.(string)] = true
		}
	}
	return slices.Sorted(maps.Keys(keys))
}

// Set stores a value, or with nil removes it.
func (s *Store) Set(key string, value []byte) {
	if value == nil {
		s.values.Delete(key)
	} else {
		s.values.Store(key, value)
	}
}

// Sync only reports an outage.
func (s *Store) Sync(ctx context.Context) error {
	if s.Down.Load() {
		return errNoQuorum
	}
	return ctx.Err()
}

// Update replaces a value atomically.
func (s *Store) Update(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error {
	s.updating.Lock()
	defer s.updating.Unlock()
	if err := s.Sync(ctx); err != nil {
		return err
	}
	if former, had := s.former[key]; had && s.Lags.Load() {
		_, _ = change(bytes.Clone(former)) // it loses to the later change
	}
	value, err := change(bytes.Clone(s.Get(key)))
	if err != nil {
		return err
	}
	if s.former == nil {
		s.former = map[string][]byte{}
	}
	s.former[key] = s.Get(key)
	if s.Set(key, value); s.Unsure.Load() {
		return errNoQuorum
	}
	return nil
}
