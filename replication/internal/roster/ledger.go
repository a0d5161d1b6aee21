package roster

import (
	"time"

	"github.com/cardd/cardd/internal/leaf/placement"
)

const (
	accountPrefix = "bank/account/"
	// maxAccounts bounds the ledger; the account longest absent makes way.
	maxAccounts = 1024
	// creditTime of service counts as much as one promise kept.
	creditTime = 6 * time.Hour
	// wrongWeight is how many broken promises one wrong reply equals.
	wrongWeight = 5
	// endSlack is how early a promised end may come and still count.
	endSlack = 2 * time.Second
)

// Account is a volunteer's history. Every node sees the same events and may
// enter them, so each change is harmless when repeated.
type Account struct {
	Name    string `json:"name"`
	Sponsor string `json:"sponsor"`

	// The latest deposit, which is open while Ended is zero.
	Deposit uint64    `json:"deposit"`
	TokenID string    `json:"token_id"`
	Memory  int64     `json:"memory"`
	Since   time.Time `json:"since"`
	Until   time.Time `json:"until,omitzero"`
	Ended   time.Time `json:"ended,omitzero"`
	Lied    bool      `json:"lied,omitempty"`

	// ByteHours and Credit cover the deposits that have ended.
	ByteHours float64 `json:"byte_hours"`
	Credit    float64 `json:"credit"`
	Kept      int     `json:"kept"`
	Broken    int     `json:"broken"`
	Wrong     int     `json:"wrong"`
}

// ending is how a deposit ended.
type ending int

const (
	unobserved ending = iota
	polite
	sudden
)

func (a *Account) isOpen() bool { return a.Deposit != 0 && a.Ended.IsZero() }

func (a *Account) served(now time.Time) time.Duration {
	if !a.isOpen() {
		return 0
	}
	return max(0, now.Sub(a.Since))
}

// LossRate is the chance that the volunteer's deposit ends without warning.
func (a *Account) LossRate(now time.Time) float64 {
	if a.Lied {
		return 1
	}
	return placement.LossRate(a.Credit+float64(a.served(now))/float64(creditTime), float64(a.Broken+wrongWeight*a.Wrong))
}

// Lent is the byte-hours so far.
func (a *Account) Lent(now time.Time) float64 {
	return a.ByteHours + float64(a.Memory)*a.served(now).Hours()
}

// open enters the deposit of v. Good standing is not for another sponsor to inherit.
func (a *Account) open(v *Volunteer) {
	if a.Deposit == v.Deposit && a.isOpen() {
		return
	}
	since := v.Since
	if a.Deposit != v.Deposit {
		a.Lied = false
	} else if a.Ended.After(since) {
		since = a.Ended // the time before has been credited
	}
	if a.Sponsor != v.sponsor {
		a.Credit = 0
	}
	a.Name, a.Sponsor, a.Deposit, a.TokenID = v.Name, v.sponsor, v.Deposit, v.tokenID
	a.Memory, a.Since, a.Until, a.Ended = v.Memory, since, v.Until, time.Time{}
}

// close ends a deposit. A polite exit before the promised end loses no data,
// so it neither keeps the promise nor breaks it.
func (a *Account) close(deposit uint64, at time.Time, how ending) {
	if a.Deposit != deposit || !a.isOpen() {
		return
	}
	if how != unobserved {
		a.ByteHours = a.Lent(at)
	}
	switch {
	case how == sudden:
		a.Broken++
	case how == polite && !a.Lied:
		a.Credit += float64(a.served(at)) / float64(creditTime)
		if at.Add(endSlack).After(a.Until) {
			a.Kept++
			a.Credit++
		}
	}
	a.Ended = at
}

// convict enters a wrong reply, once per deposit.
func (a *Account) convict(deposit uint64) {
	if a.Deposit == deposit && !a.Lied {
		a.Lied, a.Credit = true, 0
		a.Wrong++
	}
}
