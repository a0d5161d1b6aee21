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

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/replication/internal/records"
)

// An owner of release f751552 notes a log that the disk has all of, but that the
// catalog may still name, since the quorum went with its holders. The note is
// an empty file, named by the prefix and the log's ID in hex.
const finishedPrefix = "finished-journal-"

const noteTime = 500 * time.Millisecond

func (k *Keeper) forgetFinished(log uint64) {
	path := filepath.Join(k.Dir, fmt.Sprintf("%s%016x", finishedPrefix, log))
	_ = stall.Do(k.Dir, noteTime, func() error { return os.Remove(path) }) // the next start tries again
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

// Tidy takes the logs that such notes name out of the catalog.
func (k *Keeper) Tidy(ctx context.Context) error {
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
	for _, key := range k.Store.Keys(recordPrefix) {
		r, _ := records.Get[core.Record](k.Store, key) // one that this node cannot read is not its own
		if r == nil || r.Last != 0 || !slices.Contains(finished, r.Log) {
			continue
		}
		err := k.update(ctx, strings.TrimPrefix(key, recordPrefix), func(now *core.Record) (*core.Record, error) {
			if now.Names(r.Log) {
				return nil, nil
			}
			return now, nil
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
