package routing

import (
	"testing"
	"time"
)

func TestDeadlineIsNeverLaterAtTheOwner(t *testing.T) {
	var link Link
	if link.AtOwner(0, 1, time.Second) != 0 {
		t.Fatal("a deadline without a clock sample")
	}
	// The owner's clock is an hour ahead, and its reply took two seconds.
	link.Heard(12*time.Second, 1, time.Hour+10*time.Second)
	if got := link.AtOwner(13*time.Second, 1, 20*time.Second); got > time.Hour+20*time.Second || got < time.Hour+17*time.Second {
		t.Fatalf("deadline %v", got)
	}
	if link.AtOwner(13*time.Second, 2, 20*time.Second) != 0 || link.AtOwner(time.Minute, 1, time.Hour) != 0 {
		t.Fatal("a sample was used for another term, or when it was old")
	}
}

func TestAWriteStartsOnlyWithinItsInitiatorsPatienceAndItsLease(t *testing.T) {
	const s = time.Second
	write := Command{Arrived: 10 * s, Seen: 10 * s, Epoch: 3}
	for name, c := range map[string]struct {
		now      time.Duration
		lease    Lease
		deadline time.Duration
		mayWait  bool
	}{
		"the lease ends first":    {11 * s, Lease{3, 15 * s}, 15 * s, true},
		"the initiator does":      {17 * s, Lease{3, 25 * s}, 18 * s, true},
		"the initiator is silent": {18 * s, Lease{3, 25 * s}, 18 * s, false},
		"the lease has lapsed":    {15 * s, Lease{3, 15 * s}, 0, false},
		"another lease began":     {11 * s, Lease{4, 19 * s}, 0, false},
	} {
		if deadline, mayWait := write.Deadline(c.now, c.lease); deadline != c.deadline || mayWait != c.mayWait {
			t.Errorf("%s: deadline %v, may wait: %v", name, deadline, mayWait)
		}
	}
}
