package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// packsInPass bounds memory: 4 TiB of packs take about 30 MiB.
	packsInPass = 1 << 19
	// A pack is rewritten once this part of it is unused. A sweep also
	// rewrites the first thriftBytes of those with less to gain.
	wasteWorthRewriting = 10
	thriftBytes         = 256 << 20
	rewritesAtOnce      = 4
)

// sweeper frees what no backup needs. It takes no lock, and any number may run at once.
type sweeper struct {
	*vault
	repository *Repository
	thrift     int64

	packs map[runID][]packUse
	count int
	// strays are files that a crash left beside packs.
	strays []string
	// obstacle is a damaged tree, which has kept some packs from being judged.
	obstacle error
}

func (r *Repository) sweep(ctx context.Context, v *vault) error {
	s := &sweeper{vault: v, repository: r, thrift: thriftBytes, packs: map[runID][]packUse{}}
	restart := func() { s.packs, s.strays, s.count = map[runID][]packUse{}, nil, 0 }
	err := v.listInOrder(ctx, packFolder, restart, func(o objects.Object) (err error) {
		if id, exact, ok := parsePack(o.Name); exact {
			s.packs[id.run] = append(s.packs[id.run], packUse{number: id.number, size: uint32(o.Size), needed: uint32(packOverhead)})
		} else if ok {
			s.strays = append(s.strays, o.Name)
		}
		if s.count++; s.count%packsInPass == 0 {
			_, err = s.pass(ctx)
		}
		return err
	})
	if err != nil {
		return err
	}
	runs, err := s.pass(ctx)
	// The records stay as the sign that a sweep is due.
	if err = cmp.Or(err, s.obstacle); err != nil {
		return err
	}
	return s.removeRecords(ctx, runs)
}

// pass deals with the packs that are listed so far.
func (s *sweeper) pass(ctx context.Context) ([]*run, error) {
	m := &marks{reader: s.reader(), packs: s.packs, walked: map[packID]slotSet{}}
	strays := s.strays
	s.packs, s.strays = map[runID][]packUse{}, nil
	runs, err := m.mark(ctx)
	if err != nil {
		return nil, err
	}
	s.obstacle = cmp.Or(s.obstacle, m.obstacle)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(recordsAtOnce)
	rewrites := make(chan struct{}, rewritesAtOnce)
	for _, name := range strays {
		if id, _, _ := parsePack(name); !m.spares(id.run) {
			group.Go(func() error { return s.store.Delete(ctx, name) })
		}
	}
	for run, packs := range m.packs {
		for _, p := range packs {
			id := packID{run, p.number}
			switch {
			case m.spares(run) || ctx.Err() != nil:
			case p.live == nil:
				group.Go(func() error { return s.store.Delete(ctx, id.String()) })
			case s.worthRewriting(p) && send(ctx, rewrites, struct{}{}) == nil:
				group.Go(func() error {
					defer func() { <-rewrites }()
					return s.compact(ctx, id, p)
				})
			}
		}
	}
	cancelled := ctx.Err()
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return runs, cancelled
}

func (s *sweeper) worthRewriting(p packUse) bool {
	if p.needed >= p.size || !s.store.ReplacesWhole() {
		return false
	}
	if (p.size-p.needed)*wasteWorthRewriting >= p.size {
		return true
	}
	s.thrift -= int64(p.size)
	return s.thrift >= 0
}

// compact rewrites a pack under its own name with only the live slots. Any
// version of a pack has all that is needed later, so it does not matter whose lands last.
func (s *sweeper) compact(ctx context.Context, id packID, p packUse) error {
	if err := s.repository.Pace(ctx, int(p.size)); err != nil {
		return err
	}
	buffer := pagebuf.Get(min(int(p.size), id.maxSize()) + 1)
	pack, err := s.get(ctx, id.String(), 0, buffer.Bytes)
	if len(pack) > int(p.size) {
		return nil // a late rewrite has made it larger again, and the next sweep sees that
	}
	if err == nil {
		pack, err = s.withOnly(id, pack, p.live)
	}
	if isDamage(err) {
		if !isAbsence(err) {
			s.repository.log.Warn("a damaged pack is left as it is; run `cardd backup verify`", zap.Error(err))
		}
		return nil
	}
	if err == nil {
		err = s.store.Put(ctx, id.String(), pack)
	}
	if err != nil {
		return fmt.Errorf("compacting %s: %w", id, err)
	}
	buffer.Release()
	return nil
}

// withOnly works in place, and checks each slot that it keeps.
func (s *sweeper) withOnly(id packID, pack []byte, live slotSet) ([]byte, error) {
	rows, err := parseTable(s.keys, id, pack)
	if err != nil {
		return nil, err
	}
	rows = slices.DeleteFunc(rows, func(r row) bool { return !live.has(r.slot) })
	cipher, scratch, kept := s.keys.slotsOf(id), make([]byte, 0, chunkSize), pack[:0]
	for _, r := range rows {
		sealed := within(pack, r.offset, r.length)
		if _, err := cipher.open(scratch, r.slot, sealed); err != nil {
			return nil, damaged(id.String())
		}
		kept = append(kept, sealed...)
	}
	return rows.appendTo(kept, s.keys, id), nil
}

// removeRecords removes those of runs that are over, the pins of whole
// ones, and findings of damage that no run is old enough to share.
func (s *sweeper) removeRecords(ctx context.Context, runs []*run) error {
	anyStarted := false
	for _, r := range runs {
		anyStarted = anyStarted || r.started
		var names []string
		if r.whole() {
			for _, other := range r.bases {
				names = append(names, r.id.record(baseRecord+other.String()))
			}
		} else if r.over() || len(r.damaged) > 0 && !anyStarted {
			names = r.all
		}
		for _, name := range names {
			if err := s.store.Delete(ctx, name); err != nil {
				return err
			}
		}
	}
	return nil
}
