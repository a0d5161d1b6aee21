package ownership

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func TestANodeTakesAVolumeOnlyOnceItsOwnPathIsSteady(t *testing.T) {
	for away, wait := range map[time.Duration]time.Duration{0: 0, 8 * time.Second: 8 * time.Second, time.Minute: maxSettling} {
		var m Machine
		for now := time.Hour; now <= time.Hour+away; now += 4 * time.Second {
			_ = m.Reached(now, fault.ErrUnreachable, false)
		}
		back := time.Hour + away + wait
		if wait > 0 && m.Reached(back-time.Second, nil, false) == nil || m.Reached(back, nil, false) != nil {
			t.Errorf("after %v away it should wait %v", away, wait)
		}
	}
}

func TestFailingWritesAreDoubtedOnceAndThenBlamedOnTheMedium(t *testing.T) {
	var m Machine
	if m.CommandFailed(time.Hour, fault.ErrNoSpace, true) || m.CommandFailed(time.Hour, syscall.EIO, false) || m.medium.takeDoubt() != nil {
		t.Error("a full disk or a failed read was taken for a fault of this node")
	}
	if !m.CommandFailed(time.Hour, syscall.EIO, true) || !errors.Is(m.medium.takeDoubt(), syscall.EIO) {
		t.Error("the first failed write was not doubted")
	}
	if m.CommandFailed(time.Hour+writeDoubt, syscall.EIO, true) || m.medium.takeDoubt() != nil {
		t.Error("writes that keep failing are still retried")
	}
}

func TestClustersOfTheFirstReleaseGetKeysOfTheirOwn(t *testing.T) {
	keys := map[uint64]bool{}
	for _, id := range []string{"ZQ3K7M2PXW4R5T6YB2C3D4E5F6", "YQ3K7M2PXW4R5T6YB2C3D4E5F6"} {
		state := &catalog.State{ClusterID: id, Nodes: map[string]catalog.Node{"a": {Port: 3}}}
		old, _ := FenceKeys(state, "a")
		state.Format = 2
		key, former := FenceKeys(state, "a")
		if old != 3 || former != old || key>>32 == 0 || uint32(key) != 3 || keys[key] {
			t.Errorf("cluster %s has %#x, and then %#x after %#x", id, old, key, former)
		}
		keys[key] = true
	}
}
