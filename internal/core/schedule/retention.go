package schedule

import (
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

// snapshots names the plan's own, in the order in which they were taken, which no clock upsets.
func (p Plan) snapshots(state *catalog.State) (names []string) {
	for _, snapshot := range state.SnapshotsOf(p.Volume) {
		if snapshot.Schedule == p.ID {
			names = append(names, snapshot.Name)
		}
	}
	return names
}

// Expired names the plan's snapshots that are no longer kept. The one that a
// backup reads stays, and so does the one that it is compared with, unless backups fail.
func (p Plan) Expired(state *catalog.State) []string {
	own, known := p.snapshots(state), p.progress(state)
	return slices.DeleteFunc(own[:max(0, len(own)-p.Keep)], func(name string) bool {
		return name == known.Sending || name == known.Sent && known.BackupFailed == ""
	})
}

// Unsent names the snapshot to back up now, if there is one: that of a backup
// that was cut off, or else the newest.
func (p Plan) Unsent(state *catalog.State) string {
	own, known := p.snapshots(state), p.progress(state)
	switch {
	case !p.Backup || len(own) == 0:
		return ""
	case slices.Contains(own, known.Sending):
		return known.Sending
	case own[len(own)-1] == known.Sent && known.BackupFailed == "":
		return ""
	}
	return own[len(own)-1]
}

// Send keeps a snapshot from expiring until Sent.
func (p Plan) Send(tx *catalog.Tx, name string) {
	if known := p.progress(tx.State); !known.Slot.IsZero() {
		if known.Sending = name; known.Waiting == name {
			known.Waiting, known.Replacement = "", name
		}
		p.store(tx, known)
	}
}

// Sent records how a backup, and the expiry after it, have ended.
func (p Plan) Sent(tx *catalog.Tx, name string, failure error) {
	known := p.progress(tx.State)
	if known.Sending != name {
		return
	}
	if known.Sending, known.BackupFailed = "", ""; failure != nil {
		known.BackupFailed = fmt.Sprintf("failed at the backup of %s: %.400s", name, failure)
	} else if known.Sent = name; name == known.Replacement {
		known.Skipped, known.Replacement = "", ""
	}
	p.store(tx, known)
}

// Backup is what retention needs to know of one.
type Backup struct {
	ID, Snapshot string
	// Schedule is the ID of the plan that made it, if one did.
	Schedule string
	Taken    time.Time
	Damaged  bool
}

// ExpiredBackups lists the IDs of the plan's backups that are no longer kept,
// once that of the snapshot newest is whole. That one stays, whatever the clocks said.
// A damaged one does not count, and stays until Keep good ones are newer.
func (p Plan) ExpiredBackups(all []Backup, newest string) (ids []string) {
	own := slices.DeleteFunc(slices.Clone(all), func(b Backup) bool { return b.Schedule != p.ID })
	older := slices.DeleteFunc(slices.Clone(own), func(b Backup) bool { return b.Snapshot == newest })
	if len(older) == len(own) {
		return nil
	}
	slices.SortFunc(older, func(a, b Backup) int { return a.Taken.Compare(b.Taken) })
	good := 0
	if slices.ContainsFunc(own, func(b Backup) bool { return b.Snapshot == newest && !b.Damaged }) {
		good++
	}
	for ; len(older) > 0 && good < p.Keep; older = older[:len(older)-1] {
		if !older[len(older)-1].Damaged {
			good++
		}
	}
	for _, b := range older {
		ids = append(ids, b.ID)
	}
	return ids
}
