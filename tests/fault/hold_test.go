package fault

import (
	"errors"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestACommandIsHeldForAMinuteButNotForEver(t *testing.T) {
	t.Parallel()
	c, network := housedCluster(t, 1)
	server := newServer(network)
	declare(c, rig.M{"name": "x", "backend": server.export("x")})
	a := c.Start().Nodes[0]
	s := a.Login("x")
	server.Kill()
	sent := now()
	err := s.Write(t.Context(), content(newStamp(), 0, 1), 0)
	if status, ok := errors.AsType[*initiator.StatusError](err); !ok || status.Status != initiator.StatusBusy || now()-sent < time.Minute {
		t.Errorf("after %v the write gave %v, want BUSY after more than a minute", now()-sent, err)
	}
	server.start()
	rig.Expect(t, s, content(original, 0, 1), 0)
}
