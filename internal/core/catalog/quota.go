package catalog

import (
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	// quotaPrefix begins the key of the blob that has a Quota. Its label follows.
	quotaPrefix  = "quota/1/"
	poolLimitKey = "pool-limit/1"
	// mostBytes is where sums stop, so that none overflows.
	mostBytes = 1 << 62
)

// Quota bounds the volumes that have a label. A limit that is nil is none. Format 2.
type Quota struct {
	Key     string `json:"key"`
	Value   string `json:"value"`
	Bytes   *int64 `json:"bytes,omitempty"`
	Volumes *int64 `json:"volumes,omitempty"`
}

func quotaKey(key, value string) string { return quotaPrefix + key + "=" + value }

// Quota finds the quota of a label.
func (s *State) Quota(key, value string) (Quota, bool) {
	return recordAt[Quota](s, quotaKey(key, value))
}

// Quotas lists the quotas.
func (s *State) Quotas() []Quota { return recordsUnder[Quota](s, quotaPrefix) }

// PutQuota adds or replaces the quota of a label.
func (t *Tx) PutQuota(q Quota) { t.putRecord(quotaKey(q.Key, q.Value), q) }

// DeleteQuota removes the quota of a label, if there is one.
func (t *Tx) DeleteQuota(key, value string) { t.DeleteBlob(quotaKey(key, value)) }

// poolLimit bounds what is provisioned in each pool to a multiple of its size. Format 2.
type poolLimit struct {
	Ratio float64 `json:"ratio"`
	// Sizes has what a node last measured of each pool, since a transaction does no I/O.
	Sizes map[string]int64 `json:"sizes,omitempty"`
}

// Overprovision is the most that a pool's volumes may add up to, as a multiple of its size, or 0 for no limit.
func (s *State) Overprovision() float64 {
	limit, _ := recordAt[poolLimit](s, poolLimitKey)
	return limit.Ratio
}

// SetOverprovision changes what Overprovision returns.
func (t *Tx) SetOverprovision(ratio float64) {
	limit, _ := recordAt[poolLimit](t.State, poolLimitKey)
	if limit.Ratio = ratio; ratio == 0 {
		t.DeleteBlob(poolLimitKey)
	} else {
		t.putRecord(poolLimitKey, limit)
	}
}

// NotePoolSize gives the limit on over-provisioning, if there is one, the size of a pool.
func (t *Tx) NotePoolSize(pool string, size int64) {
	if limit, exists := recordAt[poolLimit](t.State, poolLimitKey); exists {
		limit.Sizes = clone(limit.Sizes)
		limit.Sizes[pool] = size
		t.putRecord(poolLimitKey, limit)
	}
}

// Use is what some volumes add up to.
type Use struct{ Bytes, Volumes int64 }

func (u Use) with(v Volume) Use {
	if !v.ReadOnly || v.Source == "" { // a read-only clone can never take any space
		u.Bytes = min(u.Bytes+min(v.Size, mostBytes-1), mostBytes)
	}
	u.Volumes++
	return u
}

// useOf leaves out the volume with the ID except.
func (s *State) useOf(counts func(*Volume) bool, except string) (use Use) {
	for _, v := range s.Volumes {
		if v.ID != except && counts(&v) {
			use = use.with(v)
		}
	}
	return use
}

func (q Quota) covers(v *Volume) bool { return v.Settings.Labels[q.Key] == q.Value }

// UseOf is what counts against a quota.
func (s *State) UseOf(q Quota) Use { return s.useOf(q.covers, "") }

func (s *State) inPool(pool string) func(*Volume) bool {
	return func(v *Volume) bool { return s.Layers[v.Top].Pool == pool }
}

// Provisioned is the sum of the sizes of a pool's volumes.
func (s *State) Provisioned(pool string) int64 { return s.useOf(s.inPool(pool), "").Bytes }

// growth is the use of the volumes that count, before v is put and after.
func (s *State) growth(v Volume, counts func(*Volume) bool) (before, after Use) {
	before = s.useOf(counts, v.ID)
	after = before.with(v)
	if was, exists := s.Volumes[v.Name]; exists && was.ID == v.ID && counts(&was) {
		before = before.with(was)
	}
	return before, after
}

// CheckRoom refuses a volume that would take a quota, or the pool of that ID, over
// its limit or further over it. What adds nothing passes, whatever is in use.
func (s *State) CheckRoom(v Volume, pool string) error {
	for _, key := range slices.Sorted(maps.Keys(v.Settings.Labels)) {
		q, exists := s.Quota(key, v.Settings.Labels[key])
		if !exists {
			continue
		}
		switch before, after := s.growth(v, q.covers); {
		case q.Volumes != nil && after.Volumes > max(before.Volumes, *q.Volumes):
			return fault.Errorf(fault.ErrQuota, "the quota of %s=%s allows %d volumes, and there are %d; delete one, or have an admin raise it with `cardd quota set`",
				q.Key, q.Value, *q.Volumes, before.Volumes)
		case q.Bytes != nil && after.Bytes > max(before.Bytes, *q.Bytes):
			return fault.Errorf(fault.ErrQuota, "the quota of %s=%s allows %s, of which %s is provisioned, and this needs %s more; delete volumes, or have an admin raise it with `cardd quota set`",
				q.Key, q.Value, text.Bytes(*q.Bytes), text.Bytes(before.Bytes), text.Bytes(after.Bytes-before.Bytes))
		}
	}
	limit, _ := recordAt[poolLimit](s, poolLimitKey)
	size, measured := limit.Sizes[pool]
	if !measured {
		return nil
	}
	most := int64(min(limit.Ratio*float64(size), mostBytes))
	if before, after := s.growth(v, s.inPool(pool)); after.Bytes > max(before.Bytes, most) {
		return fault.Errorf(fault.ErrPoolLimit, "the pool may be over-provisioned %g times, to %s, of which %s is provisioned, and this needs %s more; "+
			"delete volumes, grow the pool, or raise the limit with `cardd pool limit`", limit.Ratio, text.Bytes(most), text.Bytes(before.Bytes), text.Bytes(after.Bytes-before.Bytes))
	}
	return nil
}

// Provision is PutVolume for a change that may make a volume, grow it or label it. It fails as CheckRoom does.
func (t *Tx) Provision(v Volume) error {
	err := t.CheckRoom(v, t.Layers[v.Top].Pool)
	if err == nil {
		t.PutVolume(v)
	}
	return err
}
