package disktier

import "time"

const (
	tolerated = 3 // failures in a row that open a breaker
	firstRest = 500 * time.Millisecond
	longRest  = 30 * time.Second
)

// breaker keeps I/O off a failing disk. After a rest it lets I/O try again,
// and each further failure doubles the rest.
type breaker struct {
	failures int
	rest     time.Duration
	until    time.Time
}

func (b *breaker) open(now func() time.Time) bool {
	return b.failures >= tolerated && now().Before(b.until)
}

// fail counts failures, and reports whether they opened the breaker.
func (b *breaker) fail(now func() time.Time, count int) (opened bool) {
	if b.open(now) {
		return false
	}
	if b.failures += count; b.failures < tolerated {
		return false
	}
	b.rest = min(max(2*b.rest, firstRest), longRest)
	b.until = now().Add(b.rest)
	return true
}

// succeed ignores stragglers that began before the breaker opened.
func (b *breaker) succeed(now func() time.Time) {
	if !b.open(now) {
		*b = breaker{}
	}
}
