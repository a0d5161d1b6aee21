package fault

import (
	"errors"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// These tests show that the checker can fail, with builds that lack a safety rule.

func TestCheckerNoticesAMissingFence(t *testing.T) {
	t.Parallel()
	for name, owner := range map[string]string{"in the owner": "a", "in a forwarder": "c"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t, "none", owner, testenv.Sabotaged("fence")...)
			s.delayWrite(s.inSocket)
			rig.Must(t, s.noticed())
		})
	}
}

func TestCheckerNoticesAMissingVersionCheck(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]func(*stage){"under a lease": (*stage).renewLease, "at a former owner": (*stage).moveAndReturn} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sound, broken := newStage(t, "hscc", "a"), newStage(t, "hscc", "a", testenv.Sabotaged("versions")...)
			// A lease that runs out on a busy machine hides the old copy, so this may take rounds.
			testenv.Eventually(t, func() error {
				script(sound)
				script(broken)
				return broken.noticed()
			})
			sound.expectNoViolation()
		})
	}
}

func (s *stage) noticed() error {
	found := s.history.violations()
	if len(found) == 0 {
		return errors.New("the checker found no violation")
	}
	s.t.Log("as it should, the checker found:", found[0])
	return nil
}

// renewLease has node b cache a sector, and lease its extent again after a write.
func (s *stage) renewLease() {
	const noLeases = 1100 * time.Millisecond // after a write
	owner, other := s.path(s.a), s.path(s.b)
	s.read(other, 0)
	s.write(owner, 0)
	time.Sleep(noLeases)
	s.read(other, 100)
	s.read(other, 0)
}

// moveAndReturn leaves a copy at node a, which is old when the volume comes back.
func (s *stage) moveAndReturn() {
	a, b := s.path(s.a), s.path(s.b)
	s.write(a, 0)
	s.move("b")
	s.write(b, 0)
	s.move("a")
	s.read(a, 0)
}
