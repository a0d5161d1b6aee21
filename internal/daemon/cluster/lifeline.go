package cluster

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/daemon/fitness"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Locate gives a layer the Backend that it has on this node. It can hang.
type Locate func(catalog.Layer) (catalog.Layer, error)

// KeepLifelines lets the others tell when this process has died, and this node
// when theirs have. Without it every takeover waits for a lease to run out.
func (c *Cluster) KeepLifelines(locate Locate) {
	if !c.alone() {
		c.background(c.newLifelineFiles(locate).hold)
		c.background(c.newLifelineFiles(locate).watch)
	}
}

// lifelineFiles has one goroutine's handles, one for each lifeline.
type lifelineFiles struct {
	*Cluster
	locate Locate
	open   map[catalog.Lifeline]fitness.Lifelines
	state  *catalog.State
	places nodelease.Places
}

func (c *Cluster) newLifelineFiles(locate Locate) *lifelineFiles {
	return &lifelineFiles{Cluster: c, locate: locate, open: map[catalog.Lifeline]fitness.Lifelines{}}
}

func (f *lifelineFiles) refresh() {
	if state := f.State(); state != f.state {
		f.state, f.places = state, nodelease.PlacesOf(state)
	}
}

// use runs work on a lifeline's handle, which it opens if need be. An error closes it.
func (f *lifelineFiles) use(line catalog.Lifeline, create bool, work func(fitness.Lifelines) error) error {
	file, isOpen := f.open[line]
	delete(f.open, line)
	layer := f.places[line.Place].Layer
	used, err := stall.Call("the lifelines of "+line.Place, f.timing.Look, func() (_ fitness.Lifelines, err error) {
		if !isOpen {
			if layer, err = f.locate(layer); err == nil {
				file, err = fitness.OpenLifelines(layer.Backend, create)
			}
			if err != nil {
				return file, err
			}
		}
		if err = work(file); err != nil {
			file.Close()
		}
		return file, err
	}, fitness.Lifelines.Close)
	if err == nil {
		f.open[line] = used
	} else if errors.Is(err, stall.ErrNotStarted) && isOpen {
		go file.Close()
	}
	return err
}

func (f *lifelineFiles) close(line catalog.Lifeline) {
	if file, isOpen := f.open[line]; isOpen {
		delete(f.open, line)
		go file.Close()
	}
}

// hold does the jobs of nodelease.Lifelines.
func (f *lifelineFiles) hold(ctx context.Context) {
	lines := nodelease.NewLifelines(f.timing.Timing, f.config.Name)
	for ctx.Err() == nil {
		f.refresh()
		epoch, _ := f.Lease()
		job := lines.Next(clock.Now(), f.state, f.places, epoch)
		var err error
		switch job.Chore {
		case nodelease.Lock:
			job.Line.ID = rand.Int64N(1 << 62)
			if err = f.use(job.Line, true, func(file fitness.Lifelines) error { return file.Lock(job.Line.ID) }); err != nil {
				f.log.Debug("cannot lock a lifeline", zap.String("place", job.Line.Place), zap.Error(err))
			}
		case nodelease.List, nodelease.Unlist:
			err = f.updateSoon(ctx, job.Apply)
		case nodelease.Unlock:
			f.close(job.Line)
		}
		if lines.Done(clock.Now(), job, err); job.Chore == nodelease.Rest || err != nil {
			wake.Pause(ctx, nil, f.timing.tick)
		}
	}
	// A node that could not resign may still be writing, so its locks go only with its process.
	if !f.State().Nodes[f.config.Name].Leased() {
		for line := range f.open {
			f.close(line)
		}
	}
}

func (c *Cluster) updateSoon(ctx context.Context, change func(*catalog.Tx) error) error {
	if !c.Quorum() {
		return ErrNoQuorum
	}
	ctx, cancel := context.WithTimeout(ctx, c.timing.election)
	defer cancel()
	return c.Update(ctx, change)
}

// watch is the shell of a nodelease.Witness. Only a voter can come to lead, so the others spare the storage.
func (f *lifelineFiles) watch(ctx context.Context) {
	witness := nodelease.NewWitness(f.timing.Timing, f.config.Name)
	for wake.Pause(ctx, nil, f.timing.tick) {
		for _, node := range witness.Due(clock.Now(), f.State(), f.suspect) {
			if f.votes() && ctx.Err() == nil {
				f.examine(ctx, witness, node)
			}
		}
		for line := range f.open {
			if !witness.Watches(line) {
				f.close(line)
			}
		}
	}
	for line := range f.open {
		f.close(line)
	}
}

func (f *lifelineFiles) examine(ctx context.Context, witness *nodelease.Witness, node catalog.Node) {
	began, sights := clock.Now(), make([]nodelease.Sight, len(node.Lifelines))
	for i, line := range node.Lifelines {
		sights[i] = f.look(line, node.Name)
	}
	suspect := f.suspect(nodelease.ID{Node: node.Name, Epoch: node.Epoch})
	verdict := witness.Judge(began, clock.Now(), node, sights, suspect)
	if len(verdict.Lines) == 0 || f.updateSoon(ctx, verdict.Apply) != nil {
		return
	}
	switch now := f.State().Nodes[node.Name]; {
	case now.Dead && verdict.Dead:
		f.log.Warn("a node's process is dead: its lifeline is free, and its host refuses the peer port", zap.String("peer", node.Name), zap.Uint64("epoch", node.Epoch))
	case now.Live && !slices.Contains(now.Lifelines, verdict.Lines[0]):
		f.log.Info("a node has lost a lifeline", zap.String("peer", node.Name), zap.String("place", verdict.Lines[0].Place))
	}
}

func (f *lifelineFiles) look(line catalog.Lifeline, node string) nodelease.Sight {
	_, wasOpen := f.open[line]
	if !wasOpen {
		if f.refresh(); f.places[line.Place].Layer.ID == "" {
			return nodelease.Unknown
		}
	}
	var held bool
	err := f.use(line, false, func(file fitness.Lifelines) (err error) {
		held, err = file.Held(line.ID)
		return err
	})
	switch {
	case err != nil:
		return nodelease.Unknown
	case !held:
		return nodelease.Free
	case !wasOpen:
		f.log.Info("this node sees another's lifeline", zap.String("peer", node), zap.String("place", line.Place))
	}
	return nodelease.Held
}

// suspect is Ledger.Suspect, if this node leads.
func (c *Cluster) suspect(id nodelease.ID) bool {
	r := c.reign.Load()
	if r == nil || !c.leads(r.raftTerm) {
		return false
	}
	r.ledgerMu.Lock()
	defer r.ledgerMu.Unlock()
	return r.ledger.Suspect(clock.Now(), id, c.refusals.last(id.Node))
}
