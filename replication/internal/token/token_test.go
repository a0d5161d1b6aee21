package token_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/token"
)

func issue(t testing.TB, i token.Issuer, expires time.Time) string {
	_, secret, err := i.Issue(t.Context(), "", expires, func(string) bool { return false })
	banktest.Must(t, err)
	return secret
}

func TestAProofFitsOneTokenOfOneCluster(t *testing.T) {
	ours, theirs := token.Issuer{Store: &banktest.Store{}}, token.Issuer{Store: &banktest.Store{}}
	first, err1 := token.Parse(" " + issue(t, ours, time.Now()) + "\n")
	second, err2 := token.Parse(issue(t, ours, time.Now()))
	banktest.Must(t, errors.Join(err1, err2))
	issue(t, theirs, time.Now())
	if !ours.Genuine(first.ID, first.Proof) || ours.Genuine(second.ID, first.Proof) || ours.Genuine(first.ID, nil) || theirs.Genuine(first.ID, first.Proof) {
		t.Error("the wrong proofs pass")
	}
	banktest.Must(t, ours.Revoke(t.Context(), first.ID))
	if !ours.Lookup(first.ID).Revoked || ours.Lookup(second.ID).Revoked || !ours.Lookup("unknown").Revoked {
		t.Errorf("grants: %+v", ours.Grants())
	}
}

func TestATypoIsNoticed(t *testing.T) {
	secret := issue(t, token.Issuer{Store: &banktest.Store{}}, time.Now())
	for i := range len(secret) - 1 { // the last character has spare bits
		typo := []byte(secret)
		typo[i] ^= 1
		for _, text := range []string{string(typo), secret[:i]} {
			if _, err := token.Parse(text); err == nil || strings.Contains(err.Error(), secret[20:30]) {
				t.Fatalf("at character %d: %v", i, err)
			}
		}
	}
}

func TestAFullTableForgetsOnlyWhatIsSpent(t *testing.T) {
	store := &banktest.Store{}
	i := token.Issuer{Store: store}
	issue(t, i, time.Now().Add(-time.Hour))
	valid := []byte(`1{"expires":"2999-01-01T00:00:00Z"}`)
	for n := range 1023 {
		store.Set("bank/token/"+strings.Repeat("f", n), valid)
	}
	if _, _, err := i.Issue(t.Context(), "", time.Now(), func(string) bool { return true }); !errors.Is(err, records.ErrOverQuota) {
		t.Errorf("while the expired one is in use: %v", err)
	}
	if issue(t, i, time.Now()); len(i.Grants()) != 1024 {
		t.Errorf("%d grants", len(i.Grants()))
	}
}

func FuzzParse(f *testing.F) {
	secret, err := os.ReadFile("../../../tests/fixtures/v1/bank/volunteer.token")
	banktest.Must(f, err)
	f.Add(string(secret))
	f.Add("cardd-volunteer-1-")
	f.Fuzz(func(t *testing.T, text string) {
		if parsed, err := token.Parse(text); err == nil && (len(parsed.ID) != 16 || len(parsed.Proof) != 32) {
			t.Fatalf("%+v", parsed)
		}
	})
}
