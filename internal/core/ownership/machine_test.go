package ownership

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// These tests cover what tests/sim leaves out.

// bench is node a of two, as a Host.
type bench struct {
	*testing.T
	m     *Machine
	now   time.Duration
	state *catalog.State
	last  []Action

	trouble                 error
	lost, exposed, stopping bool
}

func (b *bench) Catalog() *catalog.State                     { return b.state }
func (b *bench) Lease() (uint64, bool)                       { return 1, true }
func (b *bench) Quorum() bool                                { return true }
func (b *bench) Stopping() bool                              { return b.stopping }
func (b *bench) Attached() bool                              { return false }
func (b *bench) Reshaping() bool                             { return false }
func (b *bench) Stuck(string) bool                           { return false }
func (b *bench) Exposed([]catalog.Layer) bool                { return b.exposed }
func (b *bench) Trouble() (bool, error)                      { return b.lost, b.trouble }
func (b *bench) Behind(*catalog.State, *catalog.Volume) bool { return false }
func (b *bench) LocalCommands() uint64                       { return 0 }

func newBench(t *testing.T, record catalog.Volume, top catalog.Layer) *bench {
	b := &bench{T: t, now: time.Hour, state: catalog.Empty()}
	record.Name, record.ID, record.Top, top.ID, top.Backend = "db", "ab", "top", "top", "/pool/top"
	b.change(func(tx *catalog.Tx) {
		tx.SetFormat(catalog.NewestFormat)
		tx.PutNode(catalog.Node{Name: "a", Port: 1, Epoch: 1, Live: true})
		tx.PutNode(catalog.Node{Name: "b", Port: 2, Epoch: 1, Live: true})
		tx.PutLayer(top)
		tx.PutVolume(record)
	})
	b.m = New(b, "a", &record, nil)
	return b
}

// serving has a serve term 1.
func serving(t *testing.T, readOnly bool) *bench {
	b := newBench(t, catalog.Volume{ReadOnly: readOnly, Ownership: catalog.Ownership{Owner: "a", OwnerEpoch: 1, Term: 1, Clean: true}}, catalog.Layer{})
	b.expect(Tick{}, "Opening: Open")
	b.expect(Done{}, "Replaying: Replay")
	b.expect(Done{}, "Serving: Serve")
	return b
}

func (b *bench) change(edit func(*catalog.Tx)) *catalog.Change {
	tx := catalog.Begin(b.state)
	edit(tx)
	b.state, _ = b.state.Apply(tx.Change())
	return tx.Change()
}

// commit makes the change that the machine has just asked for.
func (b *bench) commit() *catalog.Change {
	return b.change(func(tx *catalog.Tx) {
		if err := b.last[len(b.last)-1].(Commit).Edit.Apply(tx); err != nil {
			b.Fatal(err)
		}
	})
}

func (b *bench) expect(event Event, want string) {
	b.Helper()
	b.last = nil
	var names []string
	for _, action := range b.m.Step(b.now, event) {
		if _, isLog := action.(Log); !isLog {
			b.last, names = append(b.last, action), append(names, strings.TrimPrefix(fmt.Sprintf("%T", action), "ownership."))
		}
	}
	if got := strings.TrimSuffix(fmt.Sprintf("%v: %s", b.m.State(), strings.Join(names, " ")), ": "); got != want {
		b.Fatalf("after %#v: %s, want %s", event, got, want)
	}
}

func TestAChangeOfOwnerWritesOnlyTheOwner(t *testing.T) {
	b := newBench(t, catalog.Volume{}, catalog.Layer{})
	onlyOwner := func(want string) {
		t.Helper()
		if c := b.commit(); len(c.Volumes)+len(c.Layers)+len(c.Snapshots) > 0 || c.Owners["db"].Owner != want {
			t.Fatalf("%+v", c)
		}
	}
	b.expect(Tick{}, "Claiming: Commit")
	onlyOwner("a")
	b.expect(Done{}, "Opening: Open")
	b.expect(Done{}, "Replaying: Replay")
	b.expect(Done{}, "Serving: Serve")
	b.expect(Hold{}, "Held: Answer")
	b.expect(EndTerm{Succession{To: "b", Manual: true}}, "Probing: Probe")
	b.expect(Done{}, "Securing: Secure")
	b.expect(Done{}, "Closing: Close")
	b.expect(Done{Closed: &Closed{Handover: &Handover{}}}, "Offering: Offer")
	b.expect(Done{}, "Committing: Commit")
	onlyOwner("b")
	b.expect(Done{}, "Idle: Prompt Answer")
}

func TestOnlyItsDiskNodeClaimsAVolume(t *testing.T) {
	newBench(t, catalog.Volume{}, catalog.Layer{DiskNode: "b"}).expect(Tick{}, "Idle")
	newBench(t, catalog.Volume{}, catalog.Layer{DiskNode: "a"}).expect(Tick{}, "Claiming: Commit")
}

func TestADeletedVolumeClosesInOrder(t *testing.T) {
	b := serving(t, false)
	b.change(func(tx *catalog.Tx) { tx.DeleteVolume("db") })
	b.expect(Tick{}, "Closing: Close")
	b.expect(Done{}, "Idle")
	if b.expect(Hold{}, "Idle: Answer"); !errors.Is(b.last[0].(Answer).Err, fault.ErrNotHere) {
		t.Error("a hold on it was granted")
	}
}

func TestAReadOnlyVolumeSendsItsInitiatorsToANodeThatReachesIt(t *testing.T) {
	b := serving(t, true)
	b.trouble = fault.ErrStalled
	b.expect(Tick{}, "Serving: AskHeirs")
	b.expect(Looked{Heir: "b"}, "Serving")
	b.now += examinePause
	b.expect(Tick{}, "Serving: AskHeirs")
	b.expect(Looked{Heir: "b"}, "Serving: Cut")
	b.lost = true
	if b.expect(Looked{}, "Abandoning: DropSessions Abandon"); !errors.Is(b.m.Problem(b.now), ErrOthersReach) {
		t.Error(b.m.Problem(b.now))
	}
}

func TestAVolumeStaysWhereNoFenceWouldStopItsStuckWrites(t *testing.T) {
	b := serving(t, false)
	b.m.CommandFailed(b.now, errors.New("EIO"), true)
	b.expect(Tick{}, "Serving: AskHeirs")
	b.expect(Looked{Heir: "b"}, "Serving: Cut")
	b.lost, b.exposed = true, true
	b.expect(Looked{}, "Abandoning: Abandon")
	b.expect(Done{FlushFailed: true}, "Renewing: Commit")
	if got := b.commit().Owners["db"]; got.Owner != "a" || got.Clean || !got.FlushFailed {
		t.Errorf("%+v", got)
	}
}

func TestTheTopOfAFailedSnapshotGoesOnlyIfNothingCanNameIt(t *testing.T) {
	for err, want := range map[error]string{fault.ErrNoQuorum: "Renewing: Remove Answer Commit", fault.ErrUnknownOutcome: "Renewing: Answer Commit"} {
		b := serving(t, false)
		b.expect(Hold{}, "Held: Answer")
		b.expect(EndTerm{Succession{To: "a", Snapshot: &layering.Snapshot{Top: catalog.Layer{ID: "new", Parent: "top"}}}}, "Securing: Secure")
		b.expect(Done{}, "Closing: Close")
		b.expect(Done{Closed: &Closed{Handover: &Handover{}}}, "Committing: Commit")
		b.expect(Done{Err: err}, "Sealing: SettleCache")
		b.expect(Done{}, want)
	}
}

func TestAHoldDoesNotWaitThroughOpensThatFail(t *testing.T) {
	b := newBench(t, catalog.Volume{Ownership: catalog.Ownership{Owner: "a", OwnerEpoch: 1, Term: 1}}, catalog.Layer{})
	b.expect(Hold{}, "Opening: Open")
	b.expect(Done{Err: fault.ErrStalled}, "Seeking: Answer FindHeir")
	b.expect(Hold{AtOnce: true}, "Seeking: Answer")
	serving(t, false).expect(Hold{AtOnce: true}, "Held: Answer")
}

func TestAnHeirIsForOneTermOnly(t *testing.T) {
	b := newBench(t, catalog.Volume{Ownership: catalog.Ownership{Owner: "a", OwnerEpoch: 1, Term: 1}}, catalog.Layer{})
	b.expect(Tick{}, "Opening: Open")
	b.expect(Done{Err: fault.ErrStalled}, "Seeking: FindHeir")
	b.change(func(tx *catalog.Tx) {
		tx.PutOwnership("db", catalog.Ownership{Owner: "a", OwnerEpoch: 1, Term: 3, Clean: true})
	})
	b.now += firstRetry
	b.expect(Done{Heir: "b"}, "Opening: Open Reach")
	b.expect(Done{}, "Replaying: Replay")
	b.expect(Done{}, "Serving: Serve")
	b.lost = true
	b.expect(Tick{}, "Abandoning: Abandon")
	if b.expect(Done{}, "Renewing: Commit"); b.commit().Owners["db"].Owner != "a" {
		t.Error("the volume went to a node that was found for an earlier term")
	}
}

func TestVersionsAreOfferedToOneOpen(t *testing.T) {
	b := newBench(t, catalog.Volume{Ownership: catalog.Ownership{Owner: "a", OwnerEpoch: 1, Term: 8}}, catalog.Layer{})
	for term, want := range map[uint64]bool{7: false, 8: true, 9: false} {
		b.m = New(b, "a", new(b.state.Volumes["db"]), &Handover{Term: term, Versions: []byte{1}})
		if b.expect(Tick{}, "Opening: Open"); (b.last[0].(Open).From.Versions != nil) != want {
			t.Errorf("term 8 opens with %+v", b.last[0].(Open).From)
		}
		b.expect(Done{Err: fault.ErrFenced}, "Idle")
		b.now += firstRetry
		if b.expect(Tick{}, "Opening: Open"); b.last[0].(Open).From.Versions != nil {
			t.Error("the versions serve twice")
		}
	}
}

func TestAStopPassesOnAVolumeThatWasOnItsWayHere(t *testing.T) {
	offered := func() *bench {
		b := newBench(t, catalog.Volume{Ownership: catalog.Ownership{Owner: "b", OwnerEpoch: 1, Term: 1}}, catalog.Layer{})
		b.expect(Offered{&Handover{Term: 2}}, "Idle")
		b.stopping, b.now = true, b.now+2*offerPatience
		b.expect(Stop{}, "Idle")
		return b
	}
	giveTo := func(b *bench, owner string) {
		b.change(func(tx *catalog.Tx) {
			tx.PutOwnership("db", catalog.Ownership{Owner: owner, OwnerEpoch: 1, Term: 2, Clean: true})
		})
	}
	b := offered()
	giveTo(b, "a")
	b.expect(Tick{}, "Opening: Open")
	b.expect(Done{}, "Replaying: Replay")
	b.expect(Done{}, "Probing: Serve Probe")

	b = offered()
	giveTo(b, "a")
	b.expect(Tick{}, "Opening: Open")
	b.expect(Done{Err: fault.ErrFenced}, "Stopped: Halt")

	b = offered()
	giveTo(b, "b")
	b.expect(Tick{}, "Stopped: Halt")

	b = offered()
	b.now = b.m.Deadline()
	b.expect(Tick{}, "Stopped: Halt")
}

func TestAStopPassesOnAVolumeThatWasBeingReopened(t *testing.T) {
	b := serving(t, false)
	b.expect(Hold{}, "Held: Answer")
	b.expect(EndTerm{Succession{To: "a"}}, "Securing: Secure")
	b.stopping = true
	b.expect(Stop{}, "Securing")
	b.now += 2 * offerPatience
	b.expect(Done{}, "Closing: Close")
	b.expect(Done{Closed: &Closed{Handover: &Handover{}}}, "Committing: Commit")
	b.commit()
	b.expect(Done{}, "Opening: Answer Open")
	b.expect(Done{}, "Replaying: Replay")
	b.expect(Done{}, "Probing: Serve Probe")
}
