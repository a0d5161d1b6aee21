package backup

import (
	"context"
	"slices"

	"github.com/cardd/cardd/internal/leaf/fault"
)

func (v *vault) holdName(id runID, holder string) string {
	return id.record(holdRecord + runID(v.keys.derive("holder "+holder)).String())
}

// Hold marks that holder, such as a cluster, reads the backup. From then on
// only a forced Delete harms it. It can be repeated.
func (r *Repository) Hold(ctx context.Context, id, holder string) error {
	gone := fault.Errorf(fault.ErrNotFound, "the backup %s has been deleted", id)
	v, run, manifest, err := r.open(ctx, id)
	if isAbsence(err) {
		return gone
	}
	if err != nil {
		return err
	}
	name := v.holdName(run, holder)
	before, err := v.look(ctx, run)
	if err != nil {
		return err
	}
	// A hold that was there may be all that keeps the data, so it stays.
	repeated := slices.Contains(before.holds, name)
	if !repeated {
		if err := v.writeRecord(ctx, name, record{Info: manifest.Info, Root: manifest.Root, Holder: holder}); err != nil {
			return err
		}
	}
	now, err := v.look(ctx, run)
	if err != nil || now.whole() {
		return err
	}
	if !repeated {
		_ = v.store.Delete(ctx, name) // or a forced Delete will
	}
	return gone
}

// Release undoes Hold. It can be repeated.
func (r *Repository) Release(ctx context.Context, id, holder string) error {
	run, ok := parseRunID(id)
	if !ok {
		return fault.Errorf(fault.ErrInvalid, "%.80q is not the ID of a backup", id)
	}
	v, _, err := r.unlock(ctx)
	if err != nil {
		return err
	}
	return v.store.Delete(ctx, v.holdName(run, holder))
}

func (v *vault) heldError(ctx context.Context, held *run) error {
	hold, err := v.readRecord(ctx, held.holds[0])
	if err != nil {
		hold.Holder = "a cluster"
	}
	return fault.Errorf(fault.ErrInUse, "a restore still reads the backup %s, for %s; wait until it ends, or use --force if that cluster is gone", held.Info.Name(), hold.Holder)
}
