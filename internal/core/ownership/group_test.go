package ownership

import (
	"errors"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func TestOnlyItsOwnWithdrawalCostsAMemberItsTop(t *testing.T) {
	top := catalog.Layer{ID: "new", Backend: "/pool/new", Parent: "top"}
	for name, test := range map[string]struct {
		later           catalog.Layer
		withdrawal      error
		removed, unsure bool
	}{
		"it withdrew":                {removed: true},
		"a merge has moved the file": {later: catalog.Layer{ID: "later", Backend: top.Backend}, withdrawal: fault.ErrNotHere},
		"the catalog shows no trace": {withdrawal: fault.ErrNotHere, unsure: true},
	} {
		b := serving(t, false)
		b.expect(Hold{}, "Held: Answer")
		b.expect(EndTerm{Succession{To: "a", Group: true, Snapshot: &layering.Snapshot{Name: "s", Top: top}}}, "Securing: Secure")
		b.expect(Done{}, "Mustering: Muster")
		b.expect(Done{}, "Closing: Close")
		b.expect(Done{Closed: &Closed{Handover: &Handover{}}}, "Joining: Join")
		b.expect(Done{}, "Withdrawing: Commit")
		b.change(func(tx *catalog.Tx) {
			tx.PutOwnership("db", catalog.Ownership{Owner: "b", OwnerEpoch: 1, Term: 5})
			if test.later.ID != "" {
				tx.PutLayer(test.later)
			}
		})
		b.expect(Done{Err: test.withdrawal}, "Sealing: SettleCache")
		actions := b.m.Step(b.now, Done{})
		removed := slices.Contains(actions, Action(Remove{top}))
		answer := actions[len(actions)-1].(Answer)
		if removed != test.removed || errors.Is(answer.Err, fault.ErrUnknownOutcome) != test.unsure || (answer.Err == nil) != (test.later.ID != "") {
			t.Errorf("%s: %+v", name, actions)
		}
	}
}
