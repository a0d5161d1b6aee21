package buffer

import (
	"context"
	"errors"
	"slices"

	"github.com/cardd/cardd/replication/internal/records"
)

// Repair restores every buffer to its level, as far as the volunteers allow. A
// buffer has no disk behind it, so this never waits for an access.
func (b *Buffers) Repair(ctx context.Context) error {
	var failures error
	err := b.each(func(key string, r *record) error {
		if err := b.repair(ctx, key, r); err != nil {
			failures = err
		}
		return ctx.Err()
	})
	return errors.Join(err, failures)
}

func (b *Buffers) repair(ctx context.Context, key string, r *record) error {
	layout, err := b.layout(r)
	if err != nil || r.Size == 0 || !layout.Readable() {
		return err
	}
	remedy, spares := layout.Diagnose(b.Volunteers, b.request(r.Size, r.Level))
	if !remedy.Recode && len(remedy.Spares) == 0 {
		return nil
	}
	if b.Bandwidth != nil && !layout.Leaving() {
		for n := range r.segments() {
			if err := b.Bandwidth.WaitN(ctx, r.K*r.segment(layout, n).Cell); err != nil {
				return err
			}
		}
	}
	if remedy.Recode {
		return b.recode(ctx, key, r)
	}
	for n := range r.segments() {
		if err := r.segment(layout, n).Copy(ctx, spares); err != nil {
			return err
		}
	}
	mended := *r
	mended.Hosts = slices.Clone(r.Hosts)
	for i, v := range spares {
		if v != nil {
			mended.Hosts[i] = host{v.Name, v.Deposit}
		}
	}
	swapped, err := b.swap(ctx, key, r, &mended)
	for i, v := range spares {
		if swapped && v != nil {
			layout.Free(layout.Hosts[i], r.segments())
		}
	}
	return err
}

func (b *Buffers) recode(ctx context.Context, key string, r *record) error {
	data, err := b.read(ctx, r)
	if err != nil {
		return err
	}
	next, err := b.store(ctx, data, r.Level, false)
	if err != nil {
		return err
	}
	swapped, err := b.swap(ctx, key, r, next)
	if swapped {
		b.free(r)
	}
	return err
}

// swap replaces a record unless somebody else has.
func (b *Buffers) swap(ctx context.Context, key string, old, next *record) (swapped bool, err error) {
	err = records.Update(ctx, b.Store, recordPrefix+key, func(now *record) (*record, error) {
		if swapped = now != nil && now.ID == old.ID && slices.Equal(now.Hosts, old.Hosts); swapped {
			return next, nil
		}
		return now, nil
	})
	return swapped && err == nil, err
}

// Health counts the buffers' stripes, and those that have lost shards they need.
func (b *Buffers) Health() (stripes, degraded int) {
	_ = b.each(func(_ string, r *record) error { // a record that cannot be read has nothing to count
		stripes += r.segments()
		if layout, err := b.layout(r); err == nil && layout.Gaps() != 0 {
			remedy, _ := layout.Diagnose(b.Volunteers, b.request(r.Size, r.Level))
			if !remedy.Met || len(remedy.Spares) > 0 {
				degraded += r.segments()
			}
		}
		return nil
	})
	return stripes, degraded
}

// AddLive adds to ids every stripe that the catalog names.
func (b *Buffers) AddLive(ids map[uint64]bool) error {
	return b.each(func(_ string, r *record) error {
		for n := range r.segments() {
			ids[r.ID+uint64(n)] = true
		}
		return nil
	})
}
