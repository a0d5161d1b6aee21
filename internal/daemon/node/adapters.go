package node

import (
	"bytes"
	"context"
	"slices"
	"strings"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/replication"
)

// spill makes the bank a tier of the cache.
type spill struct{ bank *replication.Bank }

func (s spill) Put(key coop.Key, version uint64, block []byte, reliability string) {
	s.bank.Put(replication.Key(key), version, block, reliability)
}

func (s spill) Capacity() int64 { return s.bank.Capacity() }

func (s spill) Pace() { s.bank.Pace() }

func (s spill) Has(key coop.Key, minVersion uint64) bool {
	return s.bank.Has(replication.Key(key), minVersion)
}

func (s spill) Get(ctx context.Context, first coop.Key, minVersions []uint64, p []byte) []bool {
	return s.bank.Get(ctx, replication.Key(first), minVersions, p)
}

func (s spill) Forget(first coop.Key, blocks int64) { s.bank.Forget(replication.Key(first), blocks) }

// blobs keeps the bank's records in the catalog.
type blobs struct{ cluster *cluster.Cluster }

func (b blobs) Get(key string) []byte { return b.cluster.State().Blobs[key] }

func (b blobs) Keys(prefix string) []string {
	var keys []string
	for key := range b.cluster.State().Blobs {
		if strings.HasPrefix(key, prefix) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

func (b blobs) Sync(ctx context.Context) error { return b.cluster.Sync(ctx) }

func (b blobs) Update(ctx context.Context, key string, change func(old []byte) ([]byte, error)) error {
	return b.cluster.Update(ctx, func(tx *catalog.Tx) error {
		old := tx.Blobs[key]
		value, err := change(bytes.Clone(old))
		switch {
		case err != nil, bytes.Equal(value, old):
		case value == nil:
			tx.DeleteBlob(key)
		default:
			tx.PutBlob(key, value)
		}
		return err
	})
}
