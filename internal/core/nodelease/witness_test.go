package nodelease

import (
	"errors"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

// These tests cover what tests/sim leaves out.

func stateWith(lines ...catalog.Lifeline) *catalog.State {
	state := catalog.Empty()
	state.Format, state.Revision = catalog.NewestFormat, 1
	state.Nodes["a"] = catalog.Node{Name: "a", Epoch: 1, Live: true, Lifelines: lines}
	state.Layers["top"] = catalog.Layer{ID: "top", Backend: "/pool/db.img", Stamp: catalog.Stamp{Object: "inode:7"}}
	state.Volumes["db"] = catalog.Volume{Name: "db", Top: "top", Ownership: catalog.Ownership{Owner: "a", OwnerEpoch: 1}}
	return state
}

func changed(t *testing.T, state *catalog.State, edit func(*catalog.Tx) error) *catalog.State {
	tx := catalog.Begin(state)
	if err := edit(tx); err != nil {
		t.Fatal(err)
	}
	return tx.State
}

var inPool, elsewhere = catalog.Lifeline{ID: 1, Place: "/pool"}, catalog.Lifeline{ID: 2, Place: "/other"}

func TestWhatFreesADeadOwnersVolume(t *testing.T) {
	for name, c := range map[string]struct {
		looks          [][]Sight
		gap            time.Duration
		suspect, freed bool
	}{
		"both signs":            {[][]Sight{{Held, Held}, {Free, Free}}, timing.Look, true, true},
		"another mount hangs":   {[][]Sight{{Held, Held}, {Free, Unknown}}, timing.Look, true, true},
		"its own mount hangs":   {[][]Sight{{Held, Held}, {Unknown, Free}}, timing.Look, true, false},
		"no refusal":            {[][]Sight{{Held, Held}, {Free, Free}}, timing.Look, false, false},
		"never seen":            {[][]Sight{{Free, Free}, {Free, Free}}, timing.Look, true, false},
		"seen too long ago":     {[][]Sight{{Held, Held}, {Free, Free}}, timing.Trust + 1, true, false},
		"seen by an old handle": {[][]Sight{{Held, Held}, {Unknown, Unknown}, {Free, Free}}, timing.Look, true, false},
		"another is still held": {[][]Sight{{Held, Held}, {Free, Held}}, timing.Look, true, false},
	} {
		w, state := NewWitness(timing, "b"), stateWith(inPool, elsewhere)
		var verdict Verdict
		for i, sights := range c.looks {
			now := time.Hour + time.Duration(i)*c.gap
			verdict = w.Judge(now, now, state.Nodes["a"], sights, c.suspect)
		}
		if state = changed(t, state, verdict.Apply); state.Owned(state.Volumes["db"]) == c.freed {
			t.Errorf("%s: the verdict is %+v", name, verdict)
		}
	}
}

func TestALockThatGoesDuringAnOutageIsLost(t *testing.T) {
	w, node := NewWitness(timing, "b"), stateWith(inPool).Nodes["a"]
	var verdict Verdict
	for _, sight := range []Sight{Held, Unknown, Free} {
		verdict = w.Judge(0, 0, node, []Sight{sight}, true)
	}
	if verdict.Dead || len(verdict.Lines) != 1 {
		t.Errorf("the verdict is %+v", verdict)
	}
}

func TestALifelineThatIsGivenUpProvesNothing(t *testing.T) {
	state, l := stateWith(), NewLifelines(timing, "a")
	next := func(places Places, want Chore, outcome error) Job {
		t.Helper()
		job := l.Next(time.Hour, state, places, 1)
		if job.Chore != want {
			t.Fatalf("the job is %+v, want chore %d", job, want)
		}
		if want == Lock {
			job.Line = inPool
		} else if (want == List || want == Unlist) && outcome == nil {
			state = changed(t, state, job.Apply)
		}
		l.Done(time.Hour, job, outcome)
		return job
	}
	state.Format = 0
	next(PlacesOf(state), Rest, nil)
	state.Format = catalog.NewestFormat
	next(PlacesOf(state), Lock, nil)
	// The volume is deleted while the listing is in doubt.
	next(nil, List, errors.New("no answer"))
	next(nil, List, nil)
	next(nil, Unlist, nil)
	next(nil, Unlock, nil)
	next(nil, Rest, nil)
	if state = changed(t, state, Verdict{ID{"a", 1}, []catalog.Lifeline{inPool}, true}.Apply); !state.Nodes["a"].Live {
		t.Error("a late verdict ended the lease")
	}
}
