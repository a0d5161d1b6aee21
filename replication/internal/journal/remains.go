package journal

import (
	"context"
	"maps"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
)

// keepRemains stores the acknowledged changes of r that the disk may lack.
func (k *Keeper) keepRemains(volume string, r *core.Record, dirty []core.Extent) {
	remains := r.Remains()
	key, _ := records.Cipher(remains.Key) // the key's length is right
	for _, b := range core.RemainsOf(dirty) {
		if err := k.ask(context.Background(), remains.Holders, appendRequest(nil, b, remains.Log, key))[0].err; err != nil {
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
		if now, err := records.Get[core.Record](k.store, recordPrefix+volume); err != nil || now.Names(r.Log) {
			continue
		}
		k.release(ctx, r.Remains())
		k.mu.Lock()
		delete(k.remaining, r)
		k.mu.Unlock()
	}
}
