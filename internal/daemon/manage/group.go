package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	maxGroup = 64
	// reopenPatience is how long a group that was taken waits for its volumes to serve again.
	reopenPatience = 3 * time.Second
)

// SnapshotGroup takes a snapshot of each volume at one instant, or of none. Asking again returns the same ones.
func (s *Service) SnapshotGroup(ctx context.Context, volumes []string, name string) ([]api.ListedSnapshot, error) {
	if err := checkGroup(volumes, name); err != nil {
		return nil, api.Errorf(api.ErrInvalid, "%w", err)
	}
	state, err := s.state(ctx)
	if err != nil {
		return nil, err
	}
	members, taken, err := groupIn(visible(ctx, state), volumes, name)
	if err != nil || taken != nil {
		return taken, err
	}
	if !state.Upgraded() {
		return nil, errUpgrade(api.ErrConflict, "volumes cannot have a snapshot together")
	}
	failure := s.takeGroup(ctx, members, name)
	if failure != nil && !errors.Is(failure, cluster.ErrUnknownOutcome) {
		failure = fmt.Errorf("no snapshot was taken: %w", failure)
	}
	// After a failure too, since the same command may have run beside this one.
	if _, taken, err = groupIn(visible(ctx, s.recentState(ctx)), volumes, name); taken == nil {
		return nil, Classify(cmp.Or(failure, err, api.Errorf(api.ErrConflict, "the snapshots were deleted meanwhile")))
	}
	s.layers.Describe()
	return taken, nil
}

func checkGroup(volumes []string, name string) error {
	switch distinct := slices.Compact(slices.Sorted(slices.Values(volumes))); {
	case len(volumes) == 0 || len(volumes) > maxGroup:
		return fmt.Errorf("a group has 1 to %d volumes, and this one has %d", maxGroup, len(volumes))
	case distinct[0] == "":
		return errors.New("a volume's name is empty; write VOLUME,VOLUME with no other comma")
	case len(distinct) < len(volumes):
		return errors.New("a volume is named twice; name each once")
	}
	return conf.ValidateName(name)
}

// groupIn finds the volumes of a group, and their snapshots if it has been taken.
func groupIn(state *catalog.State, volumes []string, name string) (members []catalog.Volume, taken []api.ListedSnapshot, _ error) {
	for _, volume := range volumes {
		record, err := writableIn(state, volume)
		if err == nil {
			err = layering.CheckSnapshotName(state, record, name)
		}
		if err != nil {
			return nil, nil, err
		}
		members = append(members, record)
		if snapshot, exists := state.Snapshot(record, name); exists {
			taken = append(taken, listSnapshot(record, snapshot))
		}
	}
	// The snapshots of one group have one time, to the nanosecond.
	apart := func(one api.ListedSnapshot) bool { return one.Automatic || !one.Created.Equal(taken[0].Created) }
	if len(taken) > 0 && (len(taken) < len(members) || slices.ContainsFunc(taken, apart)) {
		return nil, nil, api.Errorf(fault.ErrExists, "%s@%s exists, and is not of one instant with all the others; choose another name, or delete it", taken[0].Volume, name)
	}
	return members, taken, nil
}

// group is what the owners' calls share with the coordinator.
type group struct {
	drained, held, ready chan struct{}
	shares               chan ownership.Share
	// mustered is closed once all are ready, and ended once the catalog has the snapshots or never will.
	mustered, ended chan struct{}
}

func (s *Service) takeGroup(ctx context.Context, members []catalog.Volume, name string) error {
	n, id := len(members), catalog.NewID()
	g := &group{make(chan struct{}, n), make(chan struct{}, n), make(chan struct{}, n), make(chan ownership.Share, n), make(chan struct{}), make(chan struct{})}
	s.groups.Store(id, g)
	defer s.groups.Delete(id)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var owners sync.WaitGroup
	shares, err := g.gather(ctx, members, func(op string, v catalog.Volume) {
		owners.Go(func() {
			if _, err := s.atOwner(ctx, call{Op: op, Volume: v.Name, Snapshot: name, Node: s.name, Group: id}, nil); err != nil {
				fail(fmt.Errorf("volume %s: %w", v.Name, err))
			}
		})
	})
	if err == nil {
		committing, cancel := context.WithTimeout(context.WithoutCancel(ctx), catalogTimeout)
		defer cancel()
		err = s.cluster.Update(committing, ownership.Group{Shares: shares, Created: time.Now().UTC()}.Apply)
	}
	close(g.ended)
	go func() { // an owner whose storage hangs may not return for long
		owners.Wait()
		fail(nil)
	}()
	if err == nil {
		_, _ = receive(ctx, chan struct{}(nil), time.After(reopenPatience), "")
	}
	return err
}

// gather has each volume join, and returns once all are closed.
func (g *group) gather(ctx context.Context, members []catalog.Volume, ask func(op string, v catalog.Volume)) (shares []ownership.Share, _ error) {
	for _, v := range members {
		ask(opDrainAhead, v)
	}
	for range members {
		if _, err := receive(ctx, g.drained, nil, ""); err != nil {
			return nil, err
		}
	}
	// All groups hold their volumes in one order, so none waits for another that waits for it.
	slices.SortFunc(members, func(a, b catalog.Volume) int { return cmp.Compare(a.ID, b.ID) })
	deadline := time.After(ownership.MusterPatience)
	for _, v := range members {
		ask(opSnapshotInGroup, v)
		if _, err := receive(ctx, g.held, deadline, "volume "+v.Name+" is busy, or its owner does not answer"); err != nil {
			return nil, err
		}
	}
	for range members {
		if _, err := receive(ctx, g.ready, deadline, "a volume's flush takes too long"); err != nil {
			return nil, err
		}
	}
	close(g.mustered)
	deadline = time.After(2 * ownership.JoinPatience) // each owner counts from its own close
	for range members {
		share, err := receive(ctx, g.shares, deadline, "a volume does not close in time")
		if err != nil {
			return nil, err
		}
		shares = append(shares, share)
	}
	return shares, nil
}

func receive[T any](ctx context.Context, from <-chan T, deadline <-chan time.Time, late string) (value T, _ error) {
	select {
	case value = <-from:
		return value, nil
	case <-deadline:
		return value, api.Errorf(api.ErrUnavailable, "%s; `cardd status` shows the volumes' state", late)
	case <-ctx.Done():
		return value, context.Cause(ctx)
	}
}

var errGroupEnded = api.Errorf(api.ErrUnavailable, "the snapshot of its group was called off")

// hearOwner is the coordinator's end of a call of groupLink.
func (s *Service) hearOwner(ctx context.Context, c call) error {
	found, _ := s.groups.Load(c.Group)
	g, running := found.(*group)
	if !running {
		return errGroupEnded
	}
	// Unless it is let go earlier, an owner waits for the end.
	var earlier chan struct{}
	var atEnd error
	switch {
	case c.Op == opGroupHeld:
		offer(g.held, struct{}{})
		return nil
	case c.Op == opGroupDrained:
		offer(g.drained, struct{}{})
	case c.Share == nil:
		offer(g.ready, struct{}{})
		earlier, atEnd = g.mustered, errGroupEnded
	default:
		offer(g.shares, *c.Share)
	}
	select {
	case <-earlier:
		return nil
	case <-g.ended:
		return atEnd
	case <-ctx.Done():
		return ctx.Err()
	}
}

func offer[T any](to chan<- T, value T) {
	select {
	case to <- value:
	default:
	}
}

// groupLink is the owner.Coordinator of a group on some node.
type groupLink struct {
	s           *Service
	node, group string
	held        bool
}

func (l *groupLink) tell(ctx context.Context, op string, share *ownership.Share) error {
	_, err := l.s.at(ctx, l.node, call{Op: op, Group: l.group, Share: share}, nil)
	return err
}

func (l *groupLink) Held(ctx context.Context) error {
	l.held = true
	ctx, cancel := context.WithTimeout(ctx, ownership.JoinPatience)
	defer cancel()
	return l.tell(ctx, opGroupHeld, nil)
}

func (l *groupLink) Muster(ctx context.Context) error { return l.tell(ctx, opGroupWait, nil) }

func (l *groupLink) Join(ctx context.Context, share ownership.Share) error {
	return l.tell(ctx, opGroupWait, &share)
}

// drainForGroup lasts as long as the group does.
func (s *Service) drainForGroup(ctx context.Context, c call) error {
	link := &groupLink{s: s, node: c.Node, group: c.Group}
	return s.volumes.WhileDrained(ctx, c.Volume, func() error { return link.tell(ctx, opGroupDrained, nil) })
}

// snapshotInGroup is an owner's part.
func (s *Service) snapshotInGroup(ctx context.Context, c call) error {
	link := &groupLink{s: s, node: c.Node, group: c.Group}
	err := s.volumes.SnapshotInGroup(ctx, c.Volume, c.Snapshot, link)
	if link.held && worthAnotherOwner(err) { // but the group has counted this one
		return api.Errorf(api.ErrUnavailable, "%s; try again", err.Error())
	}
	return err
}
