package journal

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/replication/internal/records"
)

// A log is finished once the disk has all that it acknowledged. The catalog may
// still name it, if the quorum went with its holders. The owner then remembers,
// or the volume would wait for a journal that nobody needs.
//
// The memory is an empty file, named by the prefix and the log's ID in hex.
// Losing it loses no data, so it is not synced.
const finishedPrefix = "finished-journal-"

// noteTime is how long writes wait for a note in a directory that hangs.
const noteTime = 500 * time.Millisecond

func (k *Keeper) finishedPath(log uint64) string {
	return filepath.Join(k.dir, fmt.Sprintf("%s%016x", finishedPrefix, log))
}

func (k *Keeper) noteFinished(log uint64) {
	if k.dir == "" {
		return
	}
	if err := stall.Do(k.dir, noteTime, func() error { return os.WriteFile(k.finishedPath(log), nil, 0o600) }); err != nil {
		k.log.Warn("cannot note that a journal is finished", zap.Error(err))
	}
}

func (k *Keeper) forgetFinished(log uint64) {
	if k.dir != "" {
		_ = stall.Do(k.dir, noteTime, func() error { return os.Remove(k.finishedPath(log)) }) // the next start tries again
	}
}

func finishedIn(dir string) (logs []uint64) {
	files, _ := os.ReadDir(dir) // no directory, no notes
	for _, file := range files {
		if hex, ok := strings.CutPrefix(file.Name(), finishedPrefix); ok {
			if log, err := strconv.ParseUint(hex, 16, 64); err == nil {
				logs = append(logs, log)
			}
		}
	}
	return logs
}

// bequeath leaves a finished log to Tidy.
func (k *Keeper) bequeath(log uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.finished = append(k.finished, log)
}

// Tidy takes the finished logs of stopped journals out of the catalog, and
// frees the remains of those that were replayed.
func (k *Keeper) Tidy(ctx context.Context) error {
	k.freeRemains(ctx)
	k.mu.Lock()
	finished := slices.Clone(k.finished)
	k.mu.Unlock()
	if len(finished) == 0 {
		return nil
	}
	// Unlike a sync, an update also settles a record that is still on its way to the catalog.
	if err := k.update(ctx, "", func(none *core.Record) (*core.Record, error) { return none, nil }); err != nil {
		return err
	}
	for _, key := range k.store.Keys(recordPrefix) {
		r, _ := records.Get[core.Record](k.store, key) // one that this node cannot read is not its own
		if r == nil || !slices.Contains(finished, r.Log) {
			continue
		}
		err := k.update(ctx, strings.TrimPrefix(key, recordPrefix), func(now *core.Record) (*core.Record, error) {
			return core.EraseFinished(now, r.Log), nil
		})
		if err != nil {
			return err
		}
		k.release(ctx, r)
	}
	for _, log := range finished {
		k.forgetFinished(log)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.finished = slices.DeleteFunc(k.finished, func(log uint64) bool { return slices.Contains(finished, log) })
	return nil
}
