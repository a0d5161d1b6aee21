// Package records reads and writes the bank's entries in the cluster's catalog.
// Each is a format byte followed by JSON.
package records

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
)

const format = '1'

// Kinds of failure that the bank's callers tell apart.
var (
	ErrInvalid     = errors.New("invalid request")
	ErrNotFound    = errors.New("not found")
	ErrTooLarge    = errors.New("too large")
	ErrOverQuota   = errors.New("over quota")
	ErrUnavailable = errors.New("the bank is unavailable")
)

// Store is replication.Store.
type Store interface {
	Get(key string) []byte
	Keys(prefix string) []string
	Sync(ctx context.Context) error
	Update(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error
}

// Get returns the record under key, or nil if there is none.
func Get[T any](s Store, key string) (*T, error) {
	return decode[T](key, s.Get(key))
}

// Update replaces the record under key with what change returns; nil stands
// for no record. Change may run more than once.
func Update[T any](ctx context.Context, s Store, key string, change func(old *T) (*T, error)) error {
	return s.Update(ctx, key, func(raw []byte) ([]byte, error) {
		old, err := decode[T](key, raw)
		if err != nil {
			return nil, err
		}
		next, err := change(old)
		if err != nil || next == nil {
			return nil, err
		}
		text, err := json.Marshal(next)
		return append([]byte{format}, text...), err
	})
}

func decode[T any](key string, raw []byte) (*T, error) {
	if len(raw) == 0 {
		return nil, nil
	}
	if raw[0] != format {
		return nil, fmt.Errorf("catalog record %q is in a newer format: upgrade this node", key)
	}
	record := new(T)
	if err := json.Unmarshal(raw[1:], record); err != nil {
		return nil, fmt.Errorf("catalog record %q is damaged: %w", key, err)
	}
	return record, nil
}

// NewID returns a random name for something that other machines will hold.
func NewID() uint64 { return binary.BigEndian.Uint64(NewKey()) }

// NewKey returns a random 256-bit secret.
func NewKey() []byte {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // never fails
	return key
}

// Cipher returns AES-GCM under key.
func Cipher(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCM(block)
}
