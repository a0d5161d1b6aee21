package schedule

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
)

var start = time.Date(2027, 3, 1, 0, 0, 30, 0, time.UTC)

// world is a catalog with one volume, and does what the daemon would.
type world struct {
	*catalog.Tx
	taken []string
}

func newWorld(schedules ...conf.Schedule) (*world, []Plan) {
	w := &world{Tx: catalog.Begin(catalog.Empty())}
	w.PutVolume(catalog.Volume{Name: "db", ID: catalog.NewID(), Settings: conf.Settings{Schedules: schedules}})
	plans := Plans(w.State)
	for _, p := range plans {
		p.Claim(w.Tx, start)
	}
	return w, plans
}

func (w *world) snapshot(name string, now time.Time) {
	if _, exists := w.Snapshot(w.Volumes["db"], name); !exists {
		w.PutSnapshot(w.Volumes["db"], catalog.Snapshot{Name: name, Layer: "l", Created: now})
		w.taken = append(w.taken, name)
	}
}

func (w *world) run(p Plan, now time.Time) {
	if p.Claim(w.Tx, now); p.Taking(w.State) != "" {
		w.snapshot(p.Taking(w.State), now)
		p.Taken(w.Tx, p.Taking(w.State), nil)
	}
	for _, name := range p.Expired(w.State) {
		w.DeleteSnapshot(p.Volume, name)
	}
}

func (w *world) expectProblem(t *testing.T, p Plan, now time.Time, want string) {
	t.Helper()
	if got := strings.Join(p.Problems(w.State, now), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
		t.Fatalf("problems: %q, want %q", got, want)
	}
}

func minutes(n int) time.Time { return start.Add(time.Duration(n) * time.Minute) }

func TestEachSlotRunsOnceWhoeverLeads(t *testing.T) {
	w, plans := newWorld(conf.Schedule{Every: "10m", Keep: 2})
	p, random := plans[0], rand.New(rand.NewPCG(1, 2))
	for minute := range 1003 {
		now := minutes(minute + random.IntN(7) - 3) // the leaders' clocks differ
		switch random.IntN(8) {
		case 0: // the leader is lost after its claim
			p.Claim(w.Tx, now)
		case 1: // or after the snapshot
			if p.Claim(w.Tx, now); p.Taking(w.State) != "" {
				w.snapshot(p.Taking(w.State), now)
			}
		default:
			w.run(p, now)
		}
	}
	w.run(p, minutes(1003))
	if len(w.taken) != 100 || !slices.IsSorted(w.taken) || len(slices.Compact(w.taken)) != 100 {
		t.Errorf("100 slots took %d snapshots: %v", len(w.taken), w.taken)
	}
	if kept := p.snapshots(w.State); !slices.Equal(kept, w.taken[98:]) || len(w.SnapshotsOf(p.Volume)) != 2 {
		t.Errorf("kept %v", w.SnapshotsOf(p.Volume))
	}
}

func TestRetentionSparesOthers(t *testing.T) {
	w, plans := newWorld(conf.Schedule{Every: "1m", Keep: 1}, conf.Schedule{Cron: "*/2 * * * *", Keep: 3})
	users := "auto-20270301-000300-" + plans[0].ID[:6]
	w.snapshot(users, start)
	for minute := range 20 {
		w.run(plans[0], minutes(minute))
		w.run(plans[1], minutes(minute))
	}
	if _, kept := w.Snapshot(plans[0].Volume, users); !kept || len(plans[0].snapshots(w.State)) != 1 || len(plans[1].snapshots(w.State)) != 3 {
		t.Errorf("kept %v", w.SnapshotsOf(plans[0].Volume))
	}
}

func TestProblemsLastUntilALaterRun(t *testing.T) {
	w, plans := newWorld(conf.Schedule{Every: "1h", Keep: 1})
	p := plans[0]
	w.run(p, minutes(60))
	w.expectProblem(t, p, minutes(120), "")
	w.expectProblem(t, p, minutes(125), "missed its run of 2027-03-01 02:00:00 UTC")
	w.run(p, minutes(250))
	w.expectProblem(t, p, minutes(251), "missed its runs from 2027-03-01 02:00:00 UTC until 2027-03-01 04:00:00 UTC")
	w.run(p, minutes(300))
	w.expectProblem(t, p, minutes(301), "")

	p.Claim(w.Tx, minutes(360))
	p.Taken(w.Tx, p.Taking(w.State), errors.New("the pool is full"))
	w.expectProblem(t, p, minutes(361), "the pool is full")
	if expired := p.Expired(w.State); len(expired) > 0 {
		t.Errorf("%v expires with no newer snapshot", expired)
	}
	w.run(p, minutes(362))
	w.expectProblem(t, p, minutes(362), "")
}

func TestAClockFarAheadStopsNothing(t *testing.T) {
	w, plans := newWorld(conf.Schedule{Cron: "* * * * *", Keep: 1})
	w.run(plans[0], start.AddDate(80, 0, 0))
	w.run(plans[0], minutes(1))
	w.run(plans[0], minutes(2))
	if kept := plans[0].snapshots(w.State); len(kept) != 1 || !strings.HasPrefix(kept[0], "auto-20270301-000200") {
		t.Errorf("kept %v", kept)
	}
}

func TestBackupsKeepWhatTheyRead(t *testing.T) {
	w, plans := newWorld(conf.Schedule{Every: "1m", Keep: 1, Backup: true})
	p := plans[0]
	expectKept := func(want ...int) {
		t.Helper()
		var names []string
		for _, i := range want {
			names = append(names, w.taken[i])
		}
		if kept := p.snapshots(w.State); !slices.Equal(kept, names) {
			t.Fatalf("kept %v, want %v", kept, names)
		}
	}
	w.run(p, minutes(1))
	p.Send(w.Tx, p.Unsent(w.State))
	p.Sent(w.Tx, w.taken[0], nil)
	if name := p.Unsent(w.State); name != "" {
		t.Fatalf("%s is sent twice", name)
	}
	w.run(p, minutes(2))
	p.Send(w.Tx, p.Unsent(w.State))
	w.run(p, minutes(3))
	w.expectProblem(t, p, minutes(3), "")
	w.run(p, minutes(4))
	expectKept(0, 1, 3)
	w.expectProblem(t, p, minutes(4), "missed the backup of "+w.taken[2])
	p.Sent(w.Tx, p.Unsent(w.State), errors.New("no bucket"))
	w.run(p, minutes(4))
	expectKept(3)
	w.expectProblem(t, p, minutes(4), "no bucket")
	p.Send(w.Tx, p.Unsent(w.State))
	p.Sent(w.Tx, w.taken[3], nil)
	w.expectProblem(t, p, minutes(4), "")
}

func TestExpiredBackups(t *testing.T) {
	_, plans := newWorld(conf.Schedule{Every: "1m", Keep: 2, Backup: true})
	_, restored := newWorld(plans[0].Schedule)
	var all []Backup
	for i, by := range []string{"", plans[0].ID, restored[0].ID, plans[0].ID, plans[0].ID, plans[0].ID} {
		all = append(all, Backup{ID: fmt.Sprint(i), Snapshot: fmt.Sprint("s", i), Schedule: by, Taken: minutes(i)})
	}
	for newest, want := range map[string][]string{"s5": {"1", "3"}, "s1": {"3", "4"}, "not-whole": nil} {
		if got := plans[0].ExpiredBackups(all, newest); !slices.Equal(got, want) {
			t.Errorf("after %s: %v expire, want %v", newest, got, want)
		}
	}
}

func TestDamagedBackupsDoNotCount(t *testing.T) {
	_, plans := newWorld(conf.Schedule{Every: "1m", Keep: 2, Backup: true})
	for states, want := range map[string][]string{"gxxg": nil, "ggxg": {"0"}, "xgg": {"0"}, "xxg": nil, "gggx": {"0"}} {
		var all []Backup
		for i, state := range states {
			all = append(all, Backup{ID: fmt.Sprint(i), Snapshot: fmt.Sprint(i), Schedule: plans[0].ID, Taken: minutes(i), Damaged: state == 'x'})
		}
		if got := plans[0].ExpiredBackups(all, fmt.Sprint(len(all)-1)); !slices.Equal(got, want) {
			t.Errorf("of %s, %v expire, want %v", states, got, want)
		}
	}
}
