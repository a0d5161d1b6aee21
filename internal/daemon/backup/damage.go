package backup

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
)

// damageLead puts a finding above the runs that begin while it is being written, and so miss it.
const damageLead = 256

// trustedFrom is the lowest ID of a run that shares no known damage.
func trustedFrom(runs []*run) (limit runID) {
	for _, r := range runs {
		if len(r.damaged) > 0 {
			limit = r.id
		}
	}
	return limit
}

// noteDamage keeps new runs from building on any that there are now.
func (v *vault) noteDamage(ctx context.Context, id runID) error {
	runs, err := v.survey(ctx, "")
	// A run that is over has lost its packs rightly.
	if err != nil || !slices.ContainsFunc(runs, func(r *run) bool { return r.id == id && r.started && !r.failed }) {
		return err
	}
	// The runs above an earlier finding have never used this one.
	limit := trustedFrom(runs)
	if !id.before(limit) {
		next := nextRunID(runs)
		binary.BigEndian.PutUint32(limit[:], binary.BigEndian.Uint32(next[:])+damageLead)
	}
	return v.writeRecord(ctx, limit.record(damagedRecord+id.String()), record{})
}

func (v *vault) clearDamage(ctx context.Context, id runID) error {
	runs, err := v.survey(ctx, "")
	for _, r := range runs {
		if err == nil && slices.Contains(r.damaged, id) {
			err = v.store.Delete(ctx, r.id.record(damagedRecord+id.String()))
		}
	}
	return err
}

// checkPacks fails if a tree is damaged, or leads to a pack that the store lacks. It reads no data.
func (r *reader) checkPacks(ctx context.Context, root link) error {
	needed := map[packID]struct{}{}
	if err := r.collectPacks(ctx, root, rootLevel, needed); err != nil {
		return err
	}
	err := r.store.List(ctx, packFolder, func(o objects.Object) error {
		if id, exact, _ := parsePack(o.Name); exact && o.Size > 0 {
			delete(needed, id)
		}
		return nil
	})
	// A listing may have gaps.
	for id := range needed {
		if err == nil {
			_, err = r.table(ctx, id)
		}
	}
	return err
}

func (r *reader) collectPacks(ctx context.Context, l link, level int, into map[packID]struct{}) error {
	if l.empty() {
		return nil
	}
	n, err := r.node(ctx, l.ref, level)
	if err != nil {
		return err
	}
	for _, c := range n.chunks {
		for _, p := range c.pieces {
			into[p.ref.pack] = struct{}{}
		}
	}
	for i := 0; i < len(n.links) && err == nil; i++ {
		err = r.collectPacks(ctx, n.links[i], level-1, into)
	}
	return cmp.Or(err, ctx.Err())
}
