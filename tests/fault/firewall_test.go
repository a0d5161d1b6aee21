package fault

import (
	"strings"
	"testing"
)

// The owner stops renewing and its port is refused, as after a kill. Only its lifeline tells the two apart.
func TestAFirewallThatRejectsProvesNoDeath(t *testing.T) {
	t.Parallel()
	s := newStage(t, "none", "a")
	s.a.AwaitWitnesses(s.b, s.c)
	first, second := s.path(s.a), s.path(s.b)
	s.write(first, 0)
	s.network.nft(s.a, "add rule ip fault input tcp dport { 7946, 7947 } reject with tcp reset")
	s.network.nft(s.a, "add rule ip fault input tcp sport { 7946, 7947 } reject with tcp reset")
	s.write(second, 0)
	if logs := s.b.Log() + s.c.Log(); strings.Contains(logs, "process is dead") {
		t.Errorf("the owner was taken for dead:\n%s", logs)
	}
	s.network.heal(s.a)
	s.read(s.path(s.c), 0)
	s.expectNoViolation()
}
