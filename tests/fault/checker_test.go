package fault

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// A disk is atomic only sector by sector, so each sector is checked as a register.

type register struct {
	value stamp
	// newest is when the latest of the acknowledged writes so far was sent.
	newest time.Duration
}

// access is what an operation did to one sector.
type access struct {
	*operation
	sector int
}

func (a access) compared() stamp        { return a.found[a.sector-a.first] }
func (o *operation) unknown() bool      { return o.settled != 0 }
func (o *operation) acknowledged() bool { return !o.unknown() && (o.verb == write || o.verb == swap) }

func (a access) apply(r register) (legal bool, next register) {
	switch {
	case a.verb == read:
		return r.value == a.compared(), r
	case a.verb == miscompare:
		return a.count > 1 || r.value != a.compared(), r
	case a.verb == swap && r.value != a.compared():
		return a.unknown(), r
	case !a.unknown():
		return true, register{a.stored, max(r.newest, a.sent)}
	case r.newest > a.settled:
		return true, r
	}
	return true, register{a.stored, r.newest}
}

// violations describes each sector whose history no disk could have produced.
func (h *history) violations() (found []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	slices.SortFunc(h.operations, func(a, b *operation) int { return cmp.Compare(a.sent, b.sent) })
	sectors := map[int][]access{}
	for _, o := range h.operations {
		for sector := o.first; sector < o.first+o.count; sector++ {
			sectors[sector] = append(sectors[sector], access{o, sector})
		}
	}
	for _, sector := range slices.Sorted(maps.Keys(sectors)) {
		events := bound(sectors[sector])
		switch h.check(events) {
		case porcupine.Ok:
		case porcupine.Unknown:
			found = append(found, fmt.Sprintf("volume %s, sector %d: the checker ran out of time", h.volume, sector))
		default:
			found = append(found, fmt.Sprintf("volume %s, sector %d:\n%s", h.volume, sector, h.explain(events)))
		}
		if len(found) == 3 { // one fault spoils many sectors
			break
		}
	}
	return found
}

func (h *history) check(events []porcupine.Operation) porcupine.CheckResult {
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return register{value: h.initial} },
		Step: func(state, input, _ any) (bool, any) { return input.(access).apply(state.(register)) },
	}, events, time.Minute)
}

// bound keeps the search small. A write of unknown outcome ends with the first
// write that it may not follow, and is left out if nothing can have noticed it.
func bound(accesses []access) (events []porcupine.Operation) {
	for i, a := range accesses {
		end := a.ended
		if a.unknown() {
			end = math.MaxInt64
			if j := slices.IndexFunc(accesses[i:], func(b access) bool { return b.acknowledged() && b.sent > a.settled }); j >= 0 {
				end = accesses[i+j].ended
			}
			noticed := slices.ContainsFunc(accesses, func(b access) bool {
				if b.verb == miscompare {
					return b.ended >= a.sent && b.sent <= end
				}
				return b.verb != write && b.compared() == a.stored
			})
			if !noticed {
				continue
			}
		}
		events = append(events, porcupine.Operation{Input: a, Call: int64(a.sent), Return: int64(end)})
	}
	return events
}

// explain lists the accesses up to the first that cannot be.
func (h *history) explain(events []porcupine.Operation) string {
	// Every write stays in, since an early read may return what was sent after it.
	readsUpTo := func(last int) (kept []porcupine.Operation) {
		for i, event := range events {
			if verb := event.Input.(access).verb; i <= last || verb == write || verb == swap {
				kept = append(kept, event)
			}
		}
		return kept
	}
	low, high := 0, len(events)-1
	for low < high {
		if middle := (low + high) / 2; h.check(readsUpTo(middle)) == porcupine.Ok {
			low = middle + 1
		} else {
			high = middle
		}
	}
	var text strings.Builder
	for _, event := range events[max(0, low-15):min(len(events), low+4)] {
		a := event.Input.(access)
		clock := func(d time.Duration) string { return started.Add(d).Format("15:04:05.000000") }
		fmt.Fprintf(&text, "  %s to %s through %s: %s of %d+%d", clock(a.sent), clock(a.ended), a.through, a.verb, a.first, a.count)
		if a.verb != write {
			fmt.Fprintf(&text, " with %d", a.compared())
		}
		if a.verb == write || a.verb == swap {
			fmt.Fprintf(&text, " stores %d", a.stored)
		}
		if a.unknown() {
			text.WriteString(", outcome unknown")
		}
		text.WriteByte('\n')
	}
	return text.String()
}

func TestChecker(t *testing.T) {
	t.Parallel()
	at := func(sent, ended time.Duration, v verb, found, stored stamp) *operation {
		return &operation{verb: v, count: 1, found: []stamp{found}, stored: stored, sent: sent, ended: ended}
	}
	reads := func(sent time.Duration, s stamp) *operation { return at(sent, sent+1, read, s, 0) }
	writes := func(sent, ended time.Duration, s stamp) *operation { return at(sent, ended, write, 0, s) }
	lost := func(o *operation, settled time.Duration) *operation {
		o.settled = settled
		return o
	}
	for _, c := range []struct {
		name       string
		legal      bool
		operations []*operation
	}{
		{"a read during a write", true, []*operation{writes(0, 9, 5), reads(1, zeros), reads(3, 5)}},
		{"a stale read", false, []*operation{writes(0, 1, 5), reads(2, zeros)}},
		{"new data, then old", false, []*operation{writes(0, 9, 5), reads(1, 5), reads(3, zeros)}},
		{"garbage", false, []*operation{reads(0, garbage)}},
		{"a lost write never lands", true, []*operation{lost(writes(0, 1, 5), 1), reads(2, zeros)}},
		{"a lost write lands late", true, []*operation{lost(writes(0, 1, 5), 1), reads(2, zeros), reads(4, 5)}},
		{"a lost write lands and vanishes", false, []*operation{lost(writes(0, 1, 5), 1), reads(2, 5), reads(4, zeros)}},
		{"a lost write holds up the next", true, []*operation{lost(writes(0, 1, 5), 1), writes(2, 9, 6), reads(3, zeros), reads(5, 5), reads(10, 6)}},
		{"a lost write follows a later one", false, []*operation{lost(writes(0, 1, 5), 1), writes(2, 3, 6), reads(4, 5)}},
		{"a lost write follows one sent before it settled", true, []*operation{lost(writes(0, 1, 5), 8), writes(2, 3, 6), reads(4, 5)}},
		{"a lost write explains a miscompare", true, []*operation{lost(writes(0, 1, 5), 1), at(2, 3, miscompare, zeros, 0)}},
		{"a miscompare without cause", false, []*operation{at(0, 1, miscompare, zeros, 0)}},
		{"two swaps of one value", false, []*operation{at(0, 2, swap, zeros, 5), at(1, 3, swap, zeros, 6)}},
		{"a lost swap lands without a match", false, []*operation{lost(at(0, 1, swap, 4, 5), 1), reads(2, 5)}},
	} {
		h := &history{volume: "v", operations: c.operations}
		if found := h.violations(); c.legal != (len(found) == 0) {
			t.Errorf("%s: legal is %v, but the checker found %q", c.name, c.legal, found)
		}
	}
}

func TestStampsNoticeAWrongByteOrPlace(t *testing.T) {
	t.Parallel()
	p := slices.Concat(content(7, 10, 2), content(zeros, 12, 1), content(7, 10, 1))
	p[2*sectorSize-1]++
	if got, want := stampsOf(p, 10), []stamp{7, garbage, zeros, garbage}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
