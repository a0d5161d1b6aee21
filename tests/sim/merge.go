package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

// merge does what reshape.RunMerges does, for one of the merges that are this node's.
func (p *process) merge() {
	w, state := p.w, p.catalog
	own := slices.DeleteFunc(layering.Pending(state), func(m layering.Merge) bool { return m.Runner(state) != p.name })
	if len(own) == 0 || p.merging {
		return
	}
	m := pick(w, own)
	i := slices.IndexFunc(w.oracles, func(o *oracle) bool { return o.name == m.Volume })
	if i < 0 {
		return
	}
	report := w.oracles[i].report("merge " + m.Upper.ID)
	if !m.Upper.Sealed {
		p.volumes[i].endTerm(func(s *stack) *ownership.Succession {
			if s.layers[0] != m.Upper {
				return nil
			}
			return &ownership.Succession{To: p.name, Change: layering.Absorb{Layers: s.layers, Depth: 1}}
		}, report)
		return
	}
	way := pick(w, []layering.Way{layering.Up, layering.Down})
	switch {
	case m.Lower.ID == "":
		way = layering.Wait
	case m.Upper.Merging || !m.Down:
		way = layering.Up
	case m.Lower.Merging:
		way = layering.Down
	}
	p.merging = true
	p.spawn(func() {
		report(p.rework(m, way))
		p.merging = false
	})
}

// rework writes a sealed layer in place, while others read it.
func (p *process) rework(m layering.Merge, way layering.Way) error {
	target, source := m.Upper, m.Lower
	if way == layering.Down {
		target, source = source, target
	}
	s, err := p.attached()
	if err == nil {
		err = p.change(layering.Begin{Merge: m, Target: target.ID, By: catalog.Merger{Node: p.name, Epoch: s.epoch}}.Apply)
	}
	if err != nil {
		return err
	}
	end := layering.End{Closed: p.catalog.Layers[target.ID], Parent: p.catalog.Layers[target.Parent], Way: way, Spare: fmt.Sprint(target.ID, "~", p.catalog.Revision)}
	if end.Closed.Merger.Node != p.name {
		return layering.ErrSuperseded
	}
	if way == layering.Up {
		end.Parent = p.catalog.Layers[source.Parent]
	}
	if err := s.fence(target.ID); err != nil {
		return err
	}
	f, err := p.openFile(addressOf(target), s)
	if err != nil {
		return err
	}
	err = s.armed(func() error { return f.countMerge(1) })
	if p.sleep(readerLease * 5 / 4); err == nil && way != layering.Wait {
		err = s.armed(func() error { return f.fill(source, way) })
	}
	if err == nil {
		err = s.armed(func() error { return f.countMerge(0) })
	}
	if f.close(); err != nil {
		return err
	}
	end.Closed.Fingerprint, end.Closed.Stamp = end.Spare, catalog.Stamp{}
	if err = p.change(end.Apply); err == nil {
		p.w.tally[mergedFiles]++
	}
	return err
}

// countMerge makes the count in the file's header odd or even.
func (f *handle) countMerge(parity int) error {
	return f.within(func() error {
		file := f.slot.file
		next := file.merges + (file.merges+parity)%2
		return cmp.Or(f.send(toMap, func() { file.merges = max(file.merges, next) }), f.flush())
	})
}

// fill copies what source holds: all of it down, and up only what shows.
func (f *handle) fill(source catalog.Layer, way layering.Way) error {
	from, err := f.p.openFile(addressOf(source), nil)
	for block := 0; block < blocks && err == nil; block++ {
		var theirs, own cell
		if theirs, err = from.read(block); err == nil && way == layering.Up {
			own, err = f.read(block)
		}
		if err == nil && theirs.held && !own.held {
			err = f.write(block, theirs)
		}
	}
	if err != nil {
		return err
	}
	return f.flush()
}
