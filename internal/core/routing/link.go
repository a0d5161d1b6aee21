package routing

import "time"

const (
	// A reading of the owner's clock serves for sampleAge. As for node leases, the
	// two clocks may run apart by one part in driftRatio.
	sampleAge  = 30 * time.Second
	driftRatio = 20
	// isolationLimit is longer than a takeover, so it passes only if the owner
	// is alive and out of this node's reach.
	isolationLimit = 14 * time.Second
)

// Link is what a node knows of its way to a volume's owner.
type Link struct {
	// The owner of term read its clock before this node read its own at
	// sampledAt, so adding offset to a local time never gives a later one.
	term              uint64
	offset, sampledAt time.Duration
	// The calls to the owner of failedTerm have all failed from failedFrom to failedAt.
	failedTerm           uint64
	failedFrom, failedAt time.Duration
}

// AtOwner converts a deadline to the owner's clock. Without a sample it is 0,
// which the owner refuses with a reply that brings one.
func (l *Link) AtOwner(now time.Duration, term uint64, deadline time.Duration) time.Duration {
	if term != l.term || now-l.sampledAt > sampleAge {
		return 0
	}
	return deadline + l.offset - (deadline-l.sampledAt)/driftRatio
}

// Heard takes the reading of its clock that came with the owner's reply.
func (l *Link) Heard(now time.Duration, term uint64, ownerNow time.Duration) {
	l.term, l.offset, l.sampledAt, l.failedTerm = term, ownerNow-now, now, 0
}

// Failed reports whether the owner has now been out of reach for too long.
func (l *Link) Failed(now time.Duration, term uint64) (isolated bool) {
	if term != l.failedTerm || now-l.failedAt > isolationLimit {
		l.failedTerm, l.failedFrom = term, now
	}
	l.failedAt = now
	return now-l.failedFrom > isolationLimit
}
