package cluster

import (
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/cardd/cardd/internal/core/catalog"
)

func TestANodeThatIsDownHoldsTheSwitchBack(t *testing.T) {
	t.Parallel()
	// The catalog of format 1 gains a node, as if this one had survived a recovery.
	config := fixture(t)
	config.Tick = testTick / 80 // so that it soon counts as a fault
	s, err := lockStore(config.DataDir, hclog.NewNullLogger())
	must(t, err)
	found, err := s.survey()
	must(t, err)
	state, _, err := s.salvage(found)
	must(t, err)
	state.Nodes["down"] = catalog.Node{Name: "down", Instance: "other", Port: 9}
	must(t, s.startOver(found, config.Name, state))
	must(t, s.open(found, config.Name))
	s.close()

	n := start(t, config)
	until(t, "the node is named", func() bool {
		faults := errors.Join(n.Faults()...)
		return faults != nil && strings.Contains(faults.Error(), "for node down")
	})
	if n.State().Upgraded() || n.store.self().Version != 1 {
		t.Fatal("it switched without a node")
	}
	must(t, n.Remove(patient(t), "down"))
	until(t, "it switches", func() bool { return n.State().Upgraded() && n.store.self().Version == 2 && len(n.Faults()) == 0 })
}
