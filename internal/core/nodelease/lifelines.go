package nodelease

import (
	"maps"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

// maxLifelines bounds those of one node. Volumes in further directories wait for the lease.
const maxLifelines = 16

// Places has the directories of the writable files in a catalog.
type Places map[string]Place

// Place is one of them.
type Place struct {
	// Layer is any that lies there.
	Layer  catalog.Layer
	owners map[string]bool
}

// PlacesOf looks at every volume.
func PlacesOf(state *catalog.State) Places {
	places := Places{}
	for _, record := range state.Volumes {
		top := state.Layers[record.Top]
		name := top.Place()
		if name == "" || record.ReadOnly {
			continue
		}
		place, known := places[name]
		if !known {
			place = Place{top, map[string]bool{}}
			places[name] = place
		}
		place.owners[record.Owner] = true
	}
	return places
}

// Chore is work on a lifeline.
type Chore uint8

// What Lifelines asks of its shell.
const (
	// Rest is no work.
	Rest Chore = iota
	// Lock gives the lifeline an ID that nobody has used, and takes its lock.
	Lock
	// List and Unlist commit Job.Apply.
	List
	Unlist
	// Unlock frees the lock.
	Unlock
)

// Job is a chore with its subject.
type Job struct {
	Chore
	Line  catalog.Lifeline
	lease ID
}

// Apply makes the change of List or Unlist, unless the lease is over.
func (j Job) Apply(tx *catalog.Tx) error {
	node := tx.Nodes[j.lease.Node]
	listed := slices.Index(node.Lifelines, j.Line)
	switch {
	case !node.Live || node.Epoch != j.lease.Epoch || (listed >= 0) == (j.Chore == List):
		return nil
	case j.Chore == List:
		node.Lifelines = append(slices.Clone(node.Lifelines), j.Line)
	default:
		node.Lifelines = slices.Delete(slices.Clone(node.Lifelines), listed, listed+1)
	}
	tx.PutNode(node)
	return nil
}

// Lifelines keeps a lock wherever a node has owned a file, until no volume
// lies there. Each is locked before the catalog lists it, and until it no longer can.
//
//	Lock --> List --> [Unlist, or a new epoch, or a Witness drops it] --> Unlock
type Lifelines struct {
	timing Timing
	node   string
	held   []heldLine
	// restUntil has the places where a lock has just failed.
	restUntil map[string]time.Duration
}

type heldLine struct {
	catalog.Lifeline
	// settled says that no List of it is still on its way.
	settled bool
}

// NewLifelines returns those of a process that has just started.
func NewLifelines(timing Timing, node string) *Lifelines {
	return &Lifelines{timing: timing, node: node, restUntil: map[string]time.Duration{}}
}

// Next returns the job to do now, which Done must answer before the next call.
// Epoch is that of the process's lease, or 0.
func (l *Lifelines) Next(now time.Duration, state *catalog.State, places Places, epoch uint64) Job {
	node, lease := state.Nodes[l.node], ID{l.node, epoch}
	leased := node.Live && node.Epoch == epoch
	for _, line := range l.held {
		_, needed := places[line.Place]
		switch {
		case line.settled && !slices.Contains(node.Lifelines, line.Lifeline):
			return Job{Unlock, line.Lifeline, lease}
		case leased && !line.settled:
			return Job{List, line.Lifeline, lease}
		case leased && !needed:
			return Job{Unlist, line.Lifeline, lease}
		}
	}
	// An older release would drop the list.
	if !leased || !state.Upgraded() || len(l.held) >= maxLifelines {
		return Job{}
	}
	maps.DeleteFunc(l.restUntil, func(_ string, until time.Duration) bool { return until <= now })
	for _, name := range slices.Sorted(maps.Keys(places)) {
		if places[name].owners[l.node] && !node.HasLifelineAt(name) && l.restUntil[name] == 0 {
			return Job{Lock, catalog.Lifeline{Place: name}, lease}
		}
	}
	return Job{}
}

// Done takes the outcome of a job. After a change that succeeded, the next state must include it.
func (l *Lifelines) Done(now time.Duration, job Job, err error) {
	i := slices.IndexFunc(l.held, func(line heldLine) bool { return line.Lifeline == job.Line })
	switch {
	case job.Chore == Lock && err != nil:
		l.restUntil[job.Line.Place] = now + l.timing.Lease
	case job.Chore == Lock:
		l.held = append(l.held, heldLine{Lifeline: job.Line})
	case job.Chore == List:
		l.held[i].settled = err == nil
	case job.Chore == Unlock:
		l.held = slices.Delete(l.held, i, i+1)
	}
}
