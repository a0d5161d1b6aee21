package backup

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

type script func(ctx context.Context, a *actor) error

// race runs the first script for i steps, the second for j, and then each to
// its end. It reports which of the two were still running when they were paused.
func (w *world) race(ctx context.Context, scripts [2]script, i, j int) (paused [2]bool, err error) {
	actors, results := [2]*actor{{world: w, name: "A"}, {world: w, name: "B"}}, make(chan error, 2)
	for n, a := range actors {
		go func() { results <- a.unexpected(scripts[n](ctx, a)) }()
	}
	for turn, steps := range []int{i, j, -1, -1} {
		for {
			synctest.Wait()
			at := slices.IndexFunc(w.waiting, func(c *call) bool { return c.by == actors[turn%2] })
			if at < 0 {
				break
			}
			// A pause is worth trying before each change, each step of a survey, and each read of a tree.
			c := w.waiting[at]
			if c.effect != nil || strings.HasPrefix(c.what, "list "+runFolder) || c.what == "list "+packFolder || strings.HasSuffix(c.what, "/80000000") {
				if steps--; steps == -1 {
					paused[turn] = true
					break
				}
			}
			w.waiting, w.history = slices.Delete(w.waiting, at, at+1), append(w.history, c.by.name+" "+c.what)
			if c.effect != nil {
				c.effect()
			}
			close(c.turn)
		}
	}
	return paused, cmp.Or(<-results, <-results, w.audit(ctx))
}

// Seeds seldom hit a window of one request, so these races try every pair of pauses.
func TestEveryRaceOfTwoCommands(t *testing.T) {
	t.Parallel()
	old := newDisk(leafSize).write(0, random(1, blockSize)).write(chunkSize, random(2, blockSize))
	changed, fresh := old.next().write(0, random(3, blockSize)), fullDisk(4, blockSize)
	backUp := func(name string, d *disk, base *Info) script {
		return func(ctx context.Context, a *actor) error {
			_, err := a.make(ctx, name, d, base)
			return err
		}
	}
	remove := func(info Info) script {
		return func(ctx context.Context, a *actor) error { return a.remove(ctx, info) }
	}
	for name, setUp := range map[string]func(s *site) [2]script{
		"a backup, and the deletion of its base": func(s *site) [2]script {
			base, _ := s.backUp("db@1", old, nil)
			return [2]script{backUp("db@2", changed, &base), remove(base)}
		},
		"a hold, and a deletion": func(s *site) [2]script {
			base, _ := s.backUp("db@1", old, nil)
			return [2]script{remove(base), func(ctx context.Context, a *actor) error { return a.hold(ctx, base) }}
		},
		"a resumption, and the deletion of what arrived": func(s *site) [2]script {
			cut, _ := s.backUp("db@cut", old, nil)
			delete(s.data, runFolder+cut.ID+"."+manifestRecord)
			return [2]script{backUp("db@1", old, nil), remove(cut)}
		},
		"a backup that passes for abandoned": func(s *site) [2]script {
			spare, _ := s.backUp("spare@1", newDisk(mib), nil)
			return [2]script{backUp("new@1", fresh, nil), func(ctx context.Context, a *actor) error {
				_ = a.await("wait", func() { a.now = a.now.Add(2 * abandonedAfter) }) // it cannot crash
				return a.remove(ctx, spare)
			}}
		},
		"a sweep, while data passes to a new backup": func(s *site) [2]script {
			base, _ := s.backUp("db@1", old, nil)
			spare, _ := s.backUp("spare@1", newDisk(mib), nil)
			return [2]script{remove(spare), func(ctx context.Context, a *actor) error {
				r := a.node() // this one is not paused
				_ = a.await("replace db@1", func() {
					a.disks["db@2"], a.owed["db@2"] = changed, true
					must(r.Create(ctx, changed.info("db@2"), changed, &base, nil))
					check(a, r.Delete(ctx, base, false))
				})
				return nil
			}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start := newSite(t)
			scripts := setUp(start)
			synctest.Test(t, func(t *testing.T) {
				for i, j := 0, 0; ; j++ {
					w := newWorld(&site{t, &memoryStore{data: maps.Clone(start.data), stamps: maps.Clone(start.stamps), now: start.now}, start.config})
					w.disks["db@1"], w.disks["spare@1"] = old, newDisk(mib)
					paused, err := w.race(t.Context(), scripts, i, j)
					if err != nil {
						t.Fatalf("%v\n%s", err, strings.Join(w.history, "\n"))
					}
					if !paused[0] {
						return
					}
					if !paused[1] {
						i, j = i+1, 0
					}
				}
			})
		})
	}
}
