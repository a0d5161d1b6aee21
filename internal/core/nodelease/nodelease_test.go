package nodelease

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

var timing = NewTiming(DefaultTick)

func TestLapsedLeaseNeverRevives(t *testing.T) {
	h := NewHolder(timing, false)
	h.Renewed(0, h.Registered(0, h.Wake(0)[0].Call, 1)[0].Call, timing.Lease)
	late := h.Wake(timing.Lease - 1)[0]
	got := h.Renewed(timing.Lease, late.Call, timing.Lease)
	if want := []Action{{Op: Publish}, {Op: Lapse, Epoch: 1}}; !slices.Equal(got, want) {
		t.Fatalf("a late renewal led to %v", got)
	}
}

func TestLedgerNeverExpiresWhatItGranted(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		l, state := NewLedger(timing, ""), catalog.Empty()
		state.Revision, state.Nodes["a"] = 1, catalog.Node{Name: "a", Epoch: 1, Live: true}
		var now, granted time.Duration
		var expired bool
		for range 40 {
			now += time.Duration(random.Int64N(int64(timing.Expiry() * 7 / 10)))
			if random.IntN(2) == 0 {
				if left, _ := l.Renew(now, now, state, ID{"a", 1}); left > 0 == expired {
					t.Fatalf("seed %d: granted %v, expired %v", seed, left, expired)
				} else if left > 0 {
					granted = now
				}
			} else if due := now >= l.Deadline(); len(l.Expire(now, state)) > 0 {
				if now-granted <= timing.Expiry() || !due && !expired {
					t.Fatalf("seed %d: expired %v after a grant", seed, now-granted)
				}
				expired = true
			}
		}
	}
}

// Answers come late, twice or never, and the node pauses at will.
func TestNoWriteOutlivesItsLeaseInTheCatalog(t *testing.T) {
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		h, l, state := NewHolder(timing, false), NewLedger(timing, ""), catalog.Empty()
		var now time.Duration
		var answers []func() []Action
		var writes []uint64
		kill := Never
		edit := func(change func(*catalog.Tx)) {
			tx := catalog.Begin(state)
			change(tx)
			state = &catalog.State{Revision: state.Revision + 1, Nodes: tx.Nodes}
		}
		perform := func(actions []Action) {
			for _, a := range actions {
				switch a.Op {
				case Register:
					var epoch uint64
					edit(func(tx *catalog.Tx) { epoch, _ = BeginEpoch(tx, "a", "i", "") })
					answers = append(answers, func() []Action { return h.Registered(now, a.Call, epoch) })
				case Renew:
					left, _ := l.Renew(now, now, state, ID{"a", a.Epoch})
					answers = append(answers, func() []Action { return h.Renewed(now, a.Call, left) })
				case Lapse:
					answers = append(answers, func() []Action { return h.Dropped(a.Epoch) })
				case SetKillTimer:
					kill = a.At
				case CancelKillTimer:
					kill = Never
				case Publish:
				}
			}
		}
		for range 1000 {
			if now += time.Duration(random.ExpFloat64() * float64(timing.Retry)); random.IntN(200) == 0 {
				now += timing.Lease
			}
			if now >= kill {
				h, answers, writes, kill = NewHolder(timing, false), nil, nil, Never
			}
			switch choice := random.IntN(8); {
			case choice < 3 && len(answers) > 0:
				perform(answers[max(0, len(answers)-1-random.IntN(3))]())
			case choice == 3:
				if actions, ok := h.Arm(now, h.Grant().Epoch); ok {
					writes = append(writes, h.Grant().Epoch)
					perform(actions)
				}
			case choice == 4 && len(writes) > 0:
				writes = writes[1:]
				perform(h.Disarm(now))
			case choice == 5:
				edit(func(tx *catalog.Tx) { MarkEnded(tx, l.Expire(now, state)) })
			default:
				perform(h.Wake(now))
			}
			node := state.Nodes["a"]
			over := func(epoch uint64) bool { return !node.Live || node.Epoch != epoch }
			if slices.ContainsFunc(writes, over) || h.Grant().Valid(now) && over(h.Grant().Epoch) {
				t.Fatalf("seed %d: %v with %+v and writes %v, but the catalog has %+v", seed, h.State(), h.Grant(), writes, node)
			}
		}
	}
}
