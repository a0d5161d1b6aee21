package journal

import (
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/replication/internal/records"
)

// An owner that stops with dirty data may have outlived the holders, as when
// its disk fails for long. So it leaves that data on its own shelf, as the
// log's remains: a second log that ends with an empty batch once it is whole.

var errPartial = errors.New("it has only part of the journal")

// remains describes that second log. Its batch numbers start again, so it needs
// a key of its own.
func (r *record) remains() *record {
	key := sha256.Sum256(slices.Concat([]byte("remains"), r.Key))
	return &record{Log: ^r.Log, Key: key[:], Holders: []Holder{{Name: r.Owner, Anyhow: true}}, isRemains: true}
}

// keepRemains stores the acknowledged changes of r that the disk may lack.
func (k *Keeper) keepRemains(volume string, r *record, dirty extents) {
	remains := r.remains()
	key, _ := records.Cipher(remains.Key) // the key's length is right
	for number, whole := uint64(1), false; !whole; number++ {
		b := batch{number: number}
		for size := 0; size < maxChange && len(dirty) > 0; dirty = dirty[1:] {
			b.changes = append(b.changes, dirty[0])
			size += changeHeader + len(dirty[0].data)
		}
		whole = len(b.changes) == 0
		if err := k.ask(context.Background(), remains.Holders, b.request(nil, remains.Log, key))[0].err; err != nil {
			k.log.Warn("only the journal's holders have the dirty data now", zap.String("volume", volume), zap.Error(err))
			k.release(context.Background(), remains)
			return
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.remaining[r] = volume
}

// freeRemains frees those of the logs that the catalog no longer names.
func (k *Keeper) freeRemains(ctx context.Context) {
	k.mu.Lock()
	remaining := maps.Clone(k.remaining)
	k.mu.Unlock()
	for r, volume := range remaining {
		if now, err := records.Get[record](k.store, recordPrefix+volume); err != nil || now != nil && now.Log == r.Log {
			continue
		}
		k.release(ctx, r.remains())
		k.mu.Lock()
		delete(k.remaining, r)
		k.mu.Unlock()
	}
}
