package admin

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
)

// backupListAge is the least time between the end of one listing and the start of the next, and backupListTimeout bounds each.
const backupListAge, backupListTimeout = 30 * time.Second, 30 * time.Second

// backupList shares one listing of the store among all callers of an open route, however many they are and however soon they leave.
type backupList struct {
	mu     sync.Mutex
	latest *listing
}

// listing is whole once done is closed.
type listing struct {
	done    chan struct{}
	ended   time.Time
	backups []api.Backup
	err     error
}

func (l *listing) expired() bool {
	select {
	case <-l.done:
		return time.Since(l.ended) > backupListAge
	default:
		return false
	}
}

func (b *backupList) get(ctx context.Context, store api.Backups) ([]api.Backup, error) {
	b.mu.Lock()
	if b.latest == nil || b.latest.expired() {
		next := &listing{done: make(chan struct{})}
		b.latest = next
		go func() {
			defer close(next.done)
			// This context has no caller, and so no scope.
			ctx, cancel := context.WithTimeout(context.Background(), backupListTimeout)
			defer cancel()
			next.backups, next.err = store.ListBackups(ctx)
			next.ended = time.Now()
		}()
	}
	l := b.latest
	b.mu.Unlock()
	select {
	case <-l.done:
		return l.backups, l.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (h *handler) volumeBackups(shared *backupList) action {
	return func(r *http.Request) (any, error) {
		name, caller := r.PathValue("name"), api.CallerOf(r.Context())
		if labels, exists := h.Monitor.LabelsOf(name, ""); !exists || !caller.Sees(labels) {
			return nil, api.Errorf(api.ErrNotFound, "there is no volume %.80q", name)
		}
		all, err := shared.get(r.Context(), h.Backups)
		if errors.Is(err, api.ErrInvalid) {
			return nil, api.Errorf(api.ErrInvalid, "this node has no backup store that it can use; `cardd backup list` says more")
		} else if err != nil { // the details may tell where the store is
			return nil, api.Errorf(api.ErrUnavailable, "the backups cannot be listed; `cardd backup list` says why")
		}
		summaries := []api.BackupSummary{}
		for _, b := range all {
			if b.Volume == name && caller.Sees(b.Settings.Labels) {
				summaries = append(summaries, api.BackupSummary{
					Snapshot: b.Snapshot, Size: b.Size, Stored: b.Stored, Taken: b.Taken, Scheduled: b.Scheduled, Damaged: b.Damage != "",
				})
			}
		}
		return summaries, nil
	}
}
