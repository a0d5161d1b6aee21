package backup

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// abandonedAfter is how long a run may store nothing, by the store's clock.
// A wrong clock costs work or space, but never data.
const abandonedAfter = 24 * time.Hour

// Delete removes the backup with info's Volume and Snapshot, whole or not, and
// frees what nothing needs. If info has a Layer, that must match too. Only
// force deletes one that is held.
func (r *Repository) Delete(ctx context.Context, info Info, force bool) error {
	v, runs, err := r.describe(ctx)
	if err != nil {
		return err
	}
	var doomed, unfinished []*run
	for _, run := range runs {
		if run.Info.Name() == info.Name() && (info.Layer == "" || run.Info.Layer == info.Layer) {
			if doomed = append(doomed, run); len(run.holds) > 0 && !force {
				return v.heldError(ctx, run)
			}
		} else if run.unfinished() {
			unfinished = append(unfinished, run)
		}
	}
	if len(doomed) == 0 {
		return fault.Errorf(fault.ErrNotFound, "there is no backup %s; `cardd backup list` shows those there are", info.Name())
	}
	// The manifest stays until the end, so that a Delete which is cut off can be repeated.
	for _, run := range doomed {
		for _, name := range append(run.holds, run.id.record(startedRecord)) {
			if err := v.store.Delete(ctx, name); err != nil {
				return err
			}
		}
	}
	if err = v.revokeAbandoned(ctx, unfinished); err == nil {
		err = r.sweep(ctx, v)
	}
	if err != nil {
		return fmt.Errorf("%s is deleted, but not all of its space is free yet: %w", info.Name(), err)
	}
	return nil
}

// FinishDeletions frees what a Delete that failed has left, if there is any.
func (r *Repository) FinishDeletions(ctx context.Context) error {
	v, runs, err := r.describe(ctx)
	if err != nil || !slices.ContainsFunc(runs, (*run).over) {
		return err
	}
	return r.sweep(ctx, v)
}

func (v *vault) revokeAbandoned(ctx context.Context, unfinished []*run) error {
	if len(unfinished) == 0 {
		return nil
	}
	// The store tells its time by stamping an object.
	if err := v.writeRecord(ctx, v.keyObject(), record{}); err != nil {
		return err
	}
	now, err := v.lastWrite(ctx, v.keyObject())
	// An attempt lives on in a later one that resumes from it.
	var alive []*run
	for _, r := range slices.Backward(unfinished) {
		if err != nil || slices.ContainsFunc(alive, func(later *run) bool { return later.Info.replaces(r.Info) }) {
			continue
		}
		last := r.active
		if now.Sub(last) >= abandonedAfter {
			last, err = v.lastWrite(ctx, packFolder+r.id.String()+"/")
		}
		if now.Sub(last) < abandonedAfter {
			alive = append(alive, r)
		} else if err == nil {
			err = v.revoke(ctx, r.id)
		}
	}
	return err
}

func (v *vault) lastWrite(ctx context.Context, prefix string) (last time.Time, err error) {
	err = v.store.List(ctx, prefix, func(o objects.Object) error {
		if o.Modified.After(last) {
			last = o.Modified
		}
		return nil
	})
	return last, err
}
