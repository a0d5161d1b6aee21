package manage

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	maxQuotas        = 1000
	maxOverprovision = 1e6
)

// ListQuotas describes every quota, by label.
func (s *Service) ListQuotas(ctx context.Context) (quotas []api.Quota) {
	state := s.recentState(ctx)
	for _, q := range state.Quotas() {
		quotas = append(quotas, describeQuota(state, q))
	}
	slices.SortFunc(quotas, func(a, b api.Quota) int { return cmp.Compare(a.Label, b.Label) })
	return quotas
}

func describeQuota(state *catalog.State, q catalog.Quota) api.Quota {
	use := state.UseOf(q)
	return api.Quota{Label: q.Key + "=" + q.Value, QuotaLimits: limitsOf(q), UsedSize: use.Bytes, UsedVolumes: use.Volumes}
}

func limitsOf(q catalog.Quota) api.QuotaLimits {
	return api.QuotaLimits{Size: (*conf.Size)(q.Bytes), Volumes: q.Volumes}
}

func splitLabel(pair string) (key, value string, err error) {
	key, value, _ = strings.Cut(pair, "=")
	if err := label.CheckOne(key, value); err != nil {
		return "", "", api.Errorf(api.ErrInvalid, "%w", err)
	}
	return key, value, nil
}

// SetQuota makes or changes a quota. It may be under what is in use, and then only stops growth.
func (s *Service) SetQuota(ctx context.Context, pair string, change func(*api.QuotaLimits) error) (described api.Quota, _ error) {
	key, value, err := splitLabel(pair)
	if err != nil {
		return described, err
	}
	err = s.update(ctx, func(tx *catalog.Tx) error {
		was, exists := tx.Quota(key, value)
		limits := limitsOf(was)
		switch err := change(&limits); {
		case err != nil:
			return err
		case limits.Size == nil && limits.Volumes == nil:
			return api.Errorf(api.ErrInvalid, "a quota needs a size or a number of volumes; give one, or end the quota with `cardd quota delete`")
		case limits.Volumes != nil && *limits.Volumes < 0:
			return api.Errorf(api.ErrInvalid, "the number of volumes is negative; give 0 or more")
		case !tx.Upgraded():
			return errUpgrade(api.ErrConflict, "quotas cannot be set")
		case !exists && len(tx.Quotas()) >= maxQuotas:
			return api.Errorf(api.ErrTooLarge, "the cluster has %d quotas, the most allowed; delete one", maxQuotas)
		}
		q := catalog.Quota{Key: key, Value: value, Bytes: (*int64)(limits.Size), Volumes: limits.Volumes}
		tx.PutQuota(q)
		described = describeQuota(tx.State, q)
		return nil
	})
	return described, err
}

// DeleteQuota ends a quota.
func (s *Service) DeleteQuota(ctx context.Context, pair string) error {
	key, value, err := splitLabel(pair)
	if err != nil {
		return err
	}
	var found bool
	return s.update(ctx, func(tx *catalog.Tx) error {
		_, exists := tx.Quota(key, value)
		if found = found || exists; !found { // an earlier try may have got through
			return api.Errorf(api.ErrNotFound, "there is no quota of %s; `cardd quota list` shows them", pair)
		}
		tx.DeleteQuota(key, value)
		return nil
	})
}

// LimitPool sets the limit on over-provisioning of every pool of the cluster.
func (s *Service) LimitPool(ctx context.Context, ratio float64) error {
	if ratio < 0 || ratio > maxOverprovision {
		return api.Errorf(api.ErrInvalid, "%g is no limit; give a multiple of the pool's size such as 1 or 2.5, up to %.0f, or 0 for none", ratio, maxOverprovision)
	}
	var id string
	var size int64
	if ratio > 0 {
		var err error
		if id, size, err = s.measurePool(ctx); err != nil {
			return err
		}
	}
	return s.update(ctx, func(tx *catalog.Tx) error {
		if ratio > 0 && !tx.Upgraded() {
			return errUpgrade(api.ErrConflict, "the pool cannot be limited")
		}
		tx.SetOverprovision(ratio)
		tx.NotePoolSize(id, size)
		return nil
	})
}

func (s *Service) measurePool(ctx context.Context) (id string, size int64, err error) {
	switch device := s.layers.Pool.Device; {
	case s.layers.Pool.Location() == "":
		err = api.Errorf(api.ErrInvalid, "node %s has no pool; set `pool` in its config", s.name)
	case device != nil:
		id, err = device.Attached()
	default:
		var mount pool.Mount
		mount, err = s.pool(ctx)
		id = mount.ID
	}
	if err != nil {
		return "", 0, Classify(err)
	}
	space, err := stall.Call("the space of "+s.layers.Pool.Location(), pool.Patience, s.layers.Pool.Space, nil)
	return id, int64(space.Total), Classify(err)
}

// limitedPool is the ID of this node's pool if that has a limit, whose size it brings up to date.
func (s *Service) limitedPool(ctx context.Context) string {
	if s.cluster.State().Overprovision() == 0 {
		return ""
	}
	id, size, err := s.measurePool(ctx)
	if err == nil { // or else the last size holds, and what needs the pool says what is wrong
		_ = s.updateIfNeeded(ctx, func(tx *catalog.Tx) { tx.NotePoolSize(id, size) })
	}
	return id
}

// foresee refuses, before any storage is touched, a new volume that its transaction would
// refuse. If it names a backend, only that transaction can tell which pool it is in.
func (s *Service) foresee(ctx context.Context, record catalog.Volume, namesBackend bool) error {
	id := s.limitedPool(ctx)
	if namesBackend {
		id = ""
	}
	return s.cluster.State().CheckRoom(record, id)
}

// foreseeGrowth is foresee for a resize.
func (s *Service) foreseeGrowth(ctx context.Context, name string, size int64) error {
	s.limitedPool(ctx)
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	record, err := volumeIn(visible(ctx, state), name)
	if err != nil {
		return err
	}
	record.Size = max(record.Size, size)
	return state.CheckRoom(record, state.Layers[record.Top].Pool)
}

// foreseeDeclared is foresee for one of a config's volumes. Trial has those before it, which are not entered yet.
func foreseeDeclared(trial *catalog.Tx, volume conf.Volume, location, limitedPool string) error {
	if _, exists := trial.Volumes[volume.Name]; exists {
		return nil
	}
	top := catalog.Layer{ID: catalog.NewID()}
	if leftToPool(location, volume) {
		top.Pool = limitedPool
	}
	trial.PutLayer(top)
	return trial.Provision(catalog.Volume{Name: volume.Name, ID: top.ID, Top: top.ID, Size: int64(volume.Size), ReadOnly: volume.ReadOnly, Settings: volume.Settings})
}
