package iscsi

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/target/internal/scsi"
)

// droppingDoor gives its answers in turn, and drops every session during the first.
type droppingDoor struct {
	scsi.Unit
	server        atomic.Pointer[Server]
	answers       []error
	asked, inside atomic.Int32
}

func (d *droppingDoor) Enter(context.Context, Session) (string, error) {
	turn := d.asked.Add(1) - 1
	if turn == 0 {
		d.server.Load().Drop(func(Session) bool { return true })
	}
	if d.answers[turn] == nil {
		d.inside.Add(1)
	}
	return "", d.answers[turn]
}

func (d *droppingDoor) Leave(Session, bool) { d.inside.Add(-1) }

func TestALoginThatDropMeetsIsJudgedAgainAndAnswered(t *testing.T) {
	for name, answers := range map[string][]error{
		"denied":              {ErrDenied},
		"denied from then on": {nil, ErrDenied},
		"still welcome":       {nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			const guarded = "iqn.2026-12.test:guarded"
			door := &droppingDoor{Unit: newTestUnit(t), answers: answers}
			f := start(t, func(s *setup) { s.others = []Target{{Name: guarded, Unit: door}} })
			door.server.Store(f.Server)

			s, err := f.tryDial(initiator.Options{Target: guarded})
			if answers[len(answers)-1] == nil {
				check(t, err)
				check(t, s.Ping(t.Context()))
				check(t, s.Logout(t.Context()))
			} else {
				equal(t, "the status", loginStatus(err), statusAuthorization)
			}
			equal(t, "looks", int(door.asked.Load()), len(answers))
			equal(t, "entries without a Leave", door.inside.Load(), 0)
		})
	}
}
