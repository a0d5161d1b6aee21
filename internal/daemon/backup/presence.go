package backup

import (
	"context"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// RefuseEmptyIf makes an empty store count as out of reach while wasUsed says so: a
// directory that is not mounted looks just like a new store. Call it before any I/O.
func (r *Repository) RefuseEmptyIf(wasUsed func() bool) { r.wasUsed = wasUsed }

// URL says where the store is.
func (r *Repository) URL() string { return r.config.URL }

// Init makes a store of an empty place, and changes no other.
func (r *Repository) Init(ctx context.Context) error {
	v, isNew, err := r.tryKey(ctx)
	if err != nil || !isNew {
		return err
	}
	if _, err := r.describeWith(ctx, v, isNew); err != nil {
		return err
	}
	return v.writeKey(ctx)
}

// writeKey leaves a good record alone, since not every server replaces one safely.
func (v *vault) writeKey(ctx context.Context) error {
	if _, err := v.readRecord(ctx, v.keyObject()); !isDamage(err) {
		return err
	}
	return v.writeRecord(ctx, v.keyObject(), record{})
}

func (v *vault) keyIDs(ctx context.Context) (ids []string, err error) {
	err = v.store.List(ctx, keyFolder, func(o objects.Object) error {
		if id, ok := parseRunID(strings.TrimPrefix(o.Name, keyFolder)); ok {
			ids = append(ids, id.String())
		}
		return nil
	})
	return ids, err
}

// checkPresent fails if the store has neither a key's record nor a backup.
func (v *vault) checkPresent(ctx context.Context) error {
	if ids, err := v.keyIDs(ctx); err != nil || len(ids) > 0 {
		return err
	}
	if runs, err := v.survey(ctx, ""); err != nil || slices.ContainsFunc(runs, (*run).whole) {
		return err
	}
	return fault.Errorf(fault.ErrUnreachable, "the backup store %s has been in use and is empty now, as when it is not mounted; mount it or correct backup.url, or if it was emptied on purpose run `cardd backup init`", v.url)
}
