package ownership

import (
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// A volume that fails to open is tried again after a pause that doubles.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 3 * time.Second
	// problemLife is how long a failure is reported if it does not recur.
	// It outlasts an attempt that hangs.
	problemLife = 15 * time.Second
	// writeDoubt is how long failing writes are blamed on this node and not on the medium.
	writeDoubt = 20 * time.Second
	// damageLife is how long a failed command is reported, and grudgeLife how
	// long it keeps the volume from moving here by itself.
	damageLife, fullLife, grudgeLife = time.Minute, 15 * time.Second, time.Minute
	// maxSettling bounds the wait for an owner to get back a path that others have got back.
	maxSettling = 20 * time.Second
)

// MayPass reports whether err is nil, or known to end by itself.
func MayPass(err error) bool {
	return err == nil || errors.Is(err, fault.ErrUnreachable) || errors.Is(err, fault.ErrHeldByCluster) ||
		errors.Is(err, fault.ErrNoQuorum) || errors.Is(err, fault.ErrUnknownOutcome)
}

// problem is the last reason why the volume could not be served here.
type problem struct {
	err error
	// since is when the first of this run of failures came, and at the last.
	since, at, pause time.Duration
	logged           bool
}

// Problem is why the volume could not be served here of late, if it could not.
func (m *Machine) Problem(now time.Duration) error {
	if p := &m.problem; now-p.at < p.pause+problemLife {
		return p.err
	}
	return nil
}

func (m *Machine) fail(err error) {
	last, recurs := m.problem, m.Problem(m.now) != nil
	// Another node may hold the lock for a moment, to check the file.
	m.problem = problem{err: err, since: m.now, at: m.now, pause: firstRetry, logged: recurs || !errors.Is(err, fault.ErrFenced)}
	if recurs {
		m.problem.since, m.problem.pause = last.since, min(2*last.pause, lastRetry)
	}
	if m.problem.logged && (!recurs || !last.logged || last.err.Error() != err.Error()) {
		m.log(Error, "cannot serve the volume", "error", err)
	}
}

// resting reports whether it is too soon after a failure to try again.
func (m *Machine) resting() bool { return m.now < m.problem.at+m.problem.pause }

// medium is what a node remembers of a volume's storage, across terms.
type medium struct {
	// lastFailure is the latest error of a command, and lastOpen of an open.
	lastFailure, lastOpen         error
	failedAt, openedAt            time.Duration
	writesFailFrom, writeFailedAt time.Duration
	// Probes for other nodes failed from probesFailFrom to probeFailedAt.
	probesFailFrom, probeFailedAt time.Duration
	// doubted is set from the first of a run of failed writes until it was acted on.
	doubted bool
	// flushOwed is FlushFailed of the catalog, until it is there.
	flushOwed bool
}

// CommandFailed notes an error of the medium, and reports whether it deserves
// another try. A disk remaps a sector that it cannot write, so a failed write
// more often means a fault of this host.
func (m *Machine) CommandFailed(now time.Duration, err error, writes bool) (mayPass bool) {
	h := &m.medium
	h.lastFailure, h.failedAt = err, now
	if !writes || errors.Is(err, fault.ErrNoSpace) {
		return false
	}
	if h.writeFailedAt == 0 || now-h.writeFailedAt > grudgeLife {
		h.writesFailFrom, h.doubted = now, true
	}
	h.writeFailedAt = now
	return now-h.writesFailFrom < writeDoubt
}

func (h *medium) takeDoubt() (err error) {
	if h.doubted {
		h.doubted, err = false, h.lastFailure
	}
	return err
}

// Damage is the error of a command that failed lately.
func (m *Machine) Damage(now time.Duration) error {
	switch h := &m.medium; {
	case h.lastFailure == nil, now-h.failedAt > damageLife:
		return nil
	case !errors.Is(h.lastFailure, fault.ErrNoSpace):
		return fmt.Errorf("a command failed within the last minute: %w; check the storage", h.lastFailure)
	case now-h.failedAt > fullLife:
		return nil
	default:
		return fmt.Errorf("writes that need new space fail: %w; free some", h.lastFailure)
	}
}

// FlushOwed reports whether a flush failed here that neither an initiator nor the catalog has heard of.
func (m *Machine) FlushOwed() bool { return m.medium.flushOwed }

// Willing begins this node's answer to a Probe. It declines an automatic move
// for a while after a failure that trying the storage would not show.
func (m *Machine) Willing(now time.Duration, manual bool) error {
	_, held := m.host.Lease()
	switch h := &m.medium; {
	case m.host.Stopping() || !held && !m.readOnly:
		return errors.New("it is stopping or has no lease")
	case manual:
	case h.writeFailedAt != 0 && now-h.writeFailedAt < grudgeLife:
		return fmt.Errorf("its writes failed lately: %w", h.lastFailure)
	case !MayPass(h.lastOpen) && now-h.openedAt < grudgeLife/4:
		return fmt.Errorf("it failed to open it lately: %w", h.lastOpen)
	}
	return nil
}

// Reached completes that answer, given the outcome of trying the storage. The
// path must have worked for as long as it was away: after a server's restart
// hosts reconnect at their own pace, and the owner's lock is worth waiting for,
// since an NFS server grants no new one during its grace period.
func (m *Machine) Reached(now time.Duration, err error, manual bool) error {
	switch h := &m.medium; {
	case err != nil:
		if h.probeFailedAt == 0 || now-h.probeFailedAt > maxSettling {
			h.probesFailFrom = now
		}
		h.probeFailedAt = now
	case !manual && now-h.probeFailedAt < min(h.probeFailedAt-h.probesFailFrom, maxSettling):
		return errors.New("it has only just got its own path back")
	}
	return err
}
