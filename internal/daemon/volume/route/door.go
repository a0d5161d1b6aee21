package route

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/target"
)

const (
	// logoutPatience is how long a logout waits for the catalog to free the volume.
	logoutPatience = 3 * time.Second
	attendPause    = 200 * time.Millisecond
)

// attendance is a unit's part of catalog.Attendance.
type attendance struct {
	mu      sync.Mutex
	present []string
	done    string
	// behind says that the catalog has yet to hear of a change, and telling that a goroutine sees to it.
	behind, telling bool
}

func (a *attendance) add(initiator string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.present = append(a.present, initiator); a.done == initiator {
		a.done = ""
	}
}

func (a *attendance) remove(initiator string, done bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.Index(a.present, initiator)
	if a.present = slices.Delete(a.present, i, i+1); done && !slices.Contains(a.present, initiator) {
		a.done = initiator
	}
}

func (a *attendance) at(node string) catalog.Attendance {
	a.mu.Lock()
	defer a.mu.Unlock()
	return catalog.Attendance{Node: node, Present: slices.Clone(a.present), Done: a.done}
}

// forget keeps an old logout from freeing what its initiator takes later, at another node.
func (a *attendance) forget(done string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.done == done {
		a.done = ""
	}
}

// A session's note is its volume's ID, a space, and the node that redirected it, if one did.
func homeOf(s target.Session) string {
	_, home, _ := strings.Cut(s.Note, " ")
	return home
}

// Enter implements target.Door.
func (u *unit) Enter(ctx context.Context, s target.Session) (note string, err error) {
	id := u.Record().ID + " "
	if s.Resumed && !strings.HasPrefix(s.Note, id) {
		return "", fault.Errorf(target.ErrDenied, "another volume has its name now")
	}
	if u.Record().Refusal(s.Initiator) != nil {
		u.keeper.CatchUp(ctx)
	}
	if err := u.Record().Refusal(s.Initiator); err != nil {
		return "", fault.Errorf(target.ErrDenied, "%w", err)
	}
	if note = s.Note; !s.Resumed {
		if moved := u.redirect(ctx, s); moved != nil {
			return "", moved
		}
		note = id + u.travellers.arrive(s.Initiator)
	}
	u.attendance.add(s.Initiator)
	if err = u.take(ctx, s); err != nil {
		u.attendance.remove(s.Initiator, errors.Is(err, target.ErrDenied))
		u.attendSoon()
	}
	return note, err
}

// take makes the session's initiator the holder, if the volume is exclusive.
func (u *unit) take(ctx context.Context, s target.Session) error {
	switch record := u.Record(); {
	case !record.Exclusive():
		return nil
	case s.Resumed && record.Serves(s.Initiator): // many resume at once, and their VMs wait
		u.attendSoon()
		return nil
	}
	if err := u.attend(ctx); err != nil {
		return err
	}
	u.keeper.Refresh()
	switch record := u.Record(); {
	case record.Serves(s.Initiator):
		return nil
	case record.Refusal(s.Initiator) != nil:
		return fault.Errorf(target.ErrDenied, "%w", record.Refusal(s.Initiator))
	}
	return errors.New("the volume changed hands during the login")
}

// Leave implements target.Door.
func (u *unit) Leave(s target.Session, done bool) {
	u.travellers.leave(s.Nexus)
	exclusive := u.Record().Exclusive()
	u.attendance.remove(s.Initiator, done && exclusive)
	if done && exclusive {
		ctx, cancel := context.WithTimeout(u.keeper.Life(), logoutPatience)
		defer cancel()
		if u.attend(ctx) == nil {
			return
		}
	}
	if !u.keeper.Stopping() { // the end of its lease tells the others
		u.attendSoon()
	}
}

// attend tells the catalog who is here.
func (u *unit) attend(ctx context.Context) error {
	var here catalog.Attendance
	err := u.keeper.Cluster.Update(ctx, func(tx *catalog.Tx) error {
		here = u.attendance.at(u.keeper.Node)
		if record := tx.Volumes[u.Name]; record.ID == u.Record().ID {
			tx.Attend(record, here)
		}
		return nil
	})
	// Even after a failure: the volume had better stay held than be freed late.
	u.attendance.forget(here.Done)
	return err
}

// attendSoon is attend in the background, until it succeeds.
func (u *unit) attendSoon() {
	if !u.Record().Exclusive() {
		return
	}
	a := &u.attendance
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.behind = true; a.telling {
		return
	}
	next := func(failed bool) bool {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.telling, a.behind = a.behind || failed, false
		return a.telling
	}
	a.telling = u.keeper.Background(func() {
		for failed := false; next(failed); {
			if failed = u.attend(u.keeper.Life()) != nil; failed && !wake.Pause(u.keeper.Life(), nil, attendPause) {
				return
			}
		}
	})
}

// serves is the owner's own check, which holds when another node has yet to hear of an eviction.
func (u *unit) serves(r request) bool {
	return r.op == opDetach || u.Record().Serves(r.command.Nexus.Initiator)
}

// followAttachment ends the sessions that the record refuses, and has a free volume taken.
func (u *unit) followAttachment() {
	record, name := u.Record(), api.TargetName(u.Name)
	u.router.sessions.Drop(func(s target.Session) bool { return s.Target == name && record.Refusal(s.Initiator) != nil })
	if _, known := record.Attachment.Paths[u.keeper.Node]; !known && len(u.attendance.at("").Present) > 0 {
		u.attendSoon()
	}
}

// EndSessions ends the sessions of a volume at this node, or only those of one initiator.
func (router *Router) EndSessions(volume, initiator string) {
	router.keeper.Refresh()
	router.sessions.Drop(func(s target.Session) bool {
		return volumeName(s.Target) == volume && (initiator == "" || s.Initiator == initiator)
	})
}
