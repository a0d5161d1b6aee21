package device

import (
	"context"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// Findings is what a check of the pool's metadata found.
type Findings struct {
	Layers int
	// Problems are damage, which no check can mend.
	Problems []string
	// Orphans are files that no layer is. Leaked counts their bytes, and those of
	// the extents that are taken and that no file has.
	Orphans []string
	Leaked  int64
}

// findings is Findings with what a repair needs.
type findings struct {
	Findings
	leaked extents.Runs
	// orphans has the bytes of each, by its address.
	orphans map[extents.Address]int64
}

// Check reads all the metadata of a pool. Known has the names of the layers that
// should exist, or nil if that is not known. Only an attached node also checks the ledger.
func (d *Device) Check(ctx context.Context, known func() map[string]bool) (Findings, error) {
	found, err := d.check(ctx, known)
	return found.Findings, err
}

// check looks twice at a pool in use, and keeps what both looks found.
func (d *Device) check(ctx context.Context, known func() map[string]bool) (findings, error) {
	first, err := d.inspect(ctx, known)
	if err != nil || d.cluster == nil || len(first.Problems)+len(first.orphans)+len(first.leaked) == 0 {
		return first.summed(d), err
	}
	second, err := d.inspect(ctx, known)
	second.Problems = slices.DeleteFunc(second.Problems, func(p string) bool { return !slices.Contains(first.Problems, p) })
	second.leaked = second.leaked.Within(first.leaked)
	for a := range second.orphans {
		if _, both := first.orphans[a]; !both {
			delete(second.orphans, a)
		}
	}
	return second.summed(d), err
}

func (f findings) summed(d *Device) findings {
	if m := d.shared.Load(); m != nil {
		f.Leaked = int64(f.leaked.Count()) * m.ExtentSize
	}
	for a, bytes := range f.orphans {
		f.Orphans, f.Leaked = append(f.Orphans, a.Name), f.Leaked+bytes
	}
	slices.Sort(f.Orphans)
	slices.Sort(f.Problems)
	return f
}

func (d *Device) inspect(ctx context.Context, known func() map[string]bool) (f findings, err error) {
	before, err := d.freshLedger()
	if err != nil {
		return f, err
	}
	m, err := d.mountAnew(true)
	if err != nil {
		return f, err
	}
	defer m.Close()
	problem := func(format string, args ...any) { f.Problems = append(f.Problems, fmt.Sprintf(format, args...)) }
	if m.flawed {
		problem("the two superblocks differ; a running node writes them anew")
	}
	expected, v := known(), newSurvey(m)
	if err := v.add(ctx, extents.Span(0, m.Slots())); err != nil {
		return f, err
	}
	for _, damage := range v.damage {
		problem("%s", damage)
	}
	if len(v.shared) > 0 {
		problem("%d extents belong to two layers, the first of them extent %d", v.shared.Count(), v.shared[0].Start)
	}
	after, err := d.freshLedger()
	if err != nil {
		return f, err
	}
	// What changed during the survey is judged by a later one.
	busy, present, stillExpected := v.removed, map[string]bool{}, known()
	if before != nil {
		busy = busy.Plus(before.InHands().Slots).Plus(after.InHands().Slots).Plus(after.Doomed).Plus(before.Doomed)
		f.leaked = compareLedgers(before, after, v, problem)
	}
	f.orphans = map[extents.Address]int64{}
	for _, file := range v.files {
		if file.Kind != extents.Layer || file.Removed {
			continue
		}
		present[file.Name] = true
		if f.Layers++; expected != nil && !expected[file.Name] && !stillExpected[file.Name] && !busy.Has(file.slot) {
			f.orphans[extents.Address{Pool: m.ID.String(), Name: file.Name, Slot: file.slot}] = int64(file.extents) * m.ExtentSize
		}
	}
	for name, used := range expected {
		if used && stillExpected[name] && !present[name] {
			problem("the layer %s is missing", name)
		}
	}
	return f, nil
}

// freshLedger is nil for a pool that is only read.
func (d *Device) freshLedger() (*extents.Ledger, error) {
	if d.cluster == nil {
		return nil, nil //nolint:nilnil // there is no catalog
	}
	s, err := d.attached()
	if err != nil {
		return nil, err
	}
	state, err := s.sync()
	if err != nil {
		return nil, err
	}
	ledger, _, err := s.ledger(state)
	return ledger, err
}

func compareLedgers(before, after *extents.Ledger, v *survey, problem func(string, ...any)) (leaked extents.Runs) {
	used, all := v.extents(), extents.Holding{Extents: extents.Span(0, before.Extents)}
	if free := used.Minus(before.Taken(used)).Minus(after.Taken(used)); len(free) > 0 {
		problem("%d extents that layers have are free in the catalog, the first of them extent %d", free.Count(), free[0].Start)
	}
	if free := v.slots.Minus(before.TakenSlots()).Minus(after.TakenSlots()); len(free) > 0 {
		problem("%d slots that layers have are free in the catalog, the first of them slot %d", free.Count(), free[0].Start)
	}
	if len(v.damage) > 0 { // a damaged map may list any of them
		return nil
	}
	return after.Settled(before.Settled(all)).Extents.Minus(used)
}

// FreeLeaks is Check, and then frees what has leaked. With damage it frees
// nothing, since what seems leaked may be the data of a missing layer.
func (d *Device) FreeLeaks(ctx context.Context, known func() map[string]bool) (Findings, error) {
	s, err := d.attached()
	if err != nil {
		return Findings{}, err
	}
	found, err := d.check(ctx, known)
	if err != nil || found.Leaked == 0 || len(found.Problems) > 0 {
		return found.Findings, err
	}
	for a := range found.orphans {
		if err := d.Remove(a); err != nil {
			return found.Findings, err
		}
	}
	seized, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return l.Seize(h, extents.Holding{Extents: found.leaked}), nil
	}})
	if err != nil {
		return found.Findings, err
	}
	return found.Findings, s.sweep(seized)
}
