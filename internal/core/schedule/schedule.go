// Package schedule decides when a volume's schedules run, and what they expire.
//
// A run first claims its slot in the catalog, and slots only go forward. So each
// runs once, whoever leads and whatever its clock says, and a new leader finds
// what the last one left unfinished.
package schedule

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/timetable"
)

const (
	blobPrefix = "schedule/"
	// maxSkew is how far ahead a claimed slot may be before it is taken for the work of a wrong clock.
	maxSkew = 15 * time.Minute
	// grace is how late a run may be before it counts as missed.
	grace = time.Minute
)

// Plan is one schedule of one volume.
type Plan struct {
	conf.Schedule
	Volume catalog.Volume
	// ID marks its snapshots and backups. It stays when Keep changes or the
	// volume is renamed, and no other volume has it, not even a restored one.
	ID    string
	times timetable.Timetable
}

// Plans lists the schedules of all volumes.
func Plans(state *catalog.State) (plans []Plan) {
	for _, v := range state.Volumes {
		for _, s := range v.Settings.Schedules {
			if times, err := timetable.Parse(s.Every, s.Cron); err == nil && !v.ReadOnly {
				sum := sha256.Sum256(fmt.Append(nil, v.ID, times.String(), s.Backup))
				plans = append(plans, Plan{s, v, fmt.Sprintf("%x", sum[:8]), times})
			}
		}
	}
	slices.SortStableFunc(plans, func(a, b Plan) int { return strings.Compare(a.Volume.Name, b.Volume.Name) })
	return plans
}

// progress is what the catalog knows of a plan. The JSON names are a stored format.
type progress struct {
	// Slot is the last that was claimed, or when the plan was first seen.
	Slot time.Time `json:"slot"`
	// Taking names the snapshot of Slot until it exists.
	Taking string `json:"taking,omitempty"`
	// Waiting is the snapshot whose backup has not begun, Sending the one whose backup runs, and Sent the last that has one.
	Waiting string `json:"waiting,omitempty"`
	Sending string `json:"sending,omitempty"`
	Sent    string `json:"sent,omitempty"`
	// These say what went wrong, until a later run succeeds.
	Missed       string `json:"missed,omitempty"`
	Failed       string `json:"failed,omitempty"`
	BackupFailed string `json:"backup_failed,omitempty"`
	// Skipped is the last snapshot that got no backup, until that of Replacement, which began later, is whole.
	Skipped     string `json:"skipped,omitempty"`
	Replacement string `json:"replacement,omitempty"`
	// CatchingUp marks the run that follows missed ones, which does not make up for them.
	CatchingUp bool `json:"catching_up,omitempty"`
}

func (p Plan) progress(state *catalog.State) (known progress) {
	_ = json.Unmarshal(state.Blobs[blobPrefix+p.ID], &known) // only store writes it
	return known
}

func (p Plan) store(tx *catalog.Tx, now progress) {
	encoded, _ := json.Marshal(now) // a year past 9999 starts the plan afresh
	if string(encoded) != string(tx.Blobs[blobPrefix+p.ID]) {
		tx.PutBlob(blobPrefix+p.ID, encoded)
	}
}

// Stands reports whether the volume still has this name and this schedule.
func (p Plan) Stands(state *catalog.State) bool {
	v := state.Volumes[p.Volume.Name]
	return v.ID == p.Volume.ID && slices.Contains(v.Settings.Schedules, p.Schedule)
}

func lost(known progress, now time.Time) bool {
	return known.Slot.IsZero() || known.Slot.Sub(now) > maxSkew
}

// Due is when Claim has something to do: at or before now if it has already.
func (p Plan) Due(state *catalog.State, now time.Time) time.Time {
	known := p.progress(state)
	if lost(known, now) {
		return now
	}
	if next := p.times.Next(known.Slot); !next.IsZero() {
		return next
	}
	return now.AddDate(1, 0, 0)
}

// Claim takes the latest slot that has come, and notes those before it as missed.
func (p Plan) Claim(tx *catalog.Tx, now time.Time) {
	known := p.progress(tx.State)
	if !p.Stands(tx.State) {
		return
	}
	if lost(known, now) {
		known.Slot = now.UTC().Truncate(time.Second)
		p.store(tx, known)
		return
	}
	slot := p.times.Latest(known.Slot, now)
	if slot.IsZero() {
		return
	}
	first := p.times.Next(known.Slot)
	if known.Taking != "" && !p.mark(tx, known.Taking) && known.Failed == "" {
		first = known.Slot // its leader was lost
	}
	if known.CatchingUp = first.Before(slot); known.CatchingUp {
		known.Missed = fmt.Sprintf("missed its runs from %s until %s", stamp(first), stamp(slot))
	}
	known.Slot, known.Taking = slot, "auto-"+slot.Format("20060102-150405")+"-"+p.ID[:6]
	if _, exists := tx.Snapshot(p.Volume, known.Taking); exists {
		known.Taking = "" // a user's, or from before the clock was set back
	}
	p.store(tx, known)
}

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }

// Taking names the snapshot that is claimed and not yet taken, if there is one.
func (p Plan) Taking(state *catalog.State) string { return p.progress(state).Taking }

func (p Plan) mark(tx *catalog.Tx, name string) (exists bool) {
	snapshot, exists := tx.Snapshot(p.Volume, name)
	if exists && snapshot.Schedule == "" {
		snapshot.Schedule = p.ID
		tx.PutSnapshot(p.Volume, snapshot)
	}
	return exists
}

// Taken records how the attempt at a claimed snapshot has ended.
func (p Plan) Taken(tx *catalog.Tx, name string, failure error) {
	known, exists := p.progress(tx.State), p.mark(tx, name)
	switch {
	case known.Taking != name:
		return
	case failure != nil && !exists:
		known.Failed = fmt.Sprintf("failed to take its snapshot of %s: %.400s", stamp(known.Slot), failure)
	default:
		if known.Taking, known.Failed = "", ""; !known.CatchingUp {
			known.Missed = ""
		}
		if known.Waiting != "" {
			known.Skipped, known.Replacement = known.Waiting, ""
		}
		if p.Backup {
			known.Waiting = name
		}
	}
	p.store(tx, known)
}

// Problems says what is wrong with the plan's runs.
func (p Plan) Problems(state *catalog.State, now time.Time) (lines []string) {
	known := p.progress(state)
	if due := p.Due(state, now); now.Sub(due) > grace {
		known.Missed = "missed its run of " + stamp(due)
	} else if known.Taking != "" && known.Failed == "" && now.Sub(known.Slot) > grace && known.Missed == "" {
		known.Missed = "is late with its snapshot of " + stamp(known.Slot)
	}
	if known.BackupFailed == "" && known.Skipped != "" {
		known.BackupFailed = "missed the backup of " + known.Skipped + ", since earlier backups were still running"
	}
	for _, problem := range []string{known.Failed, known.BackupFailed, known.Missed} {
		if problem != "" {
			lines = append(lines, fmt.Sprintf("volume %s: schedule %s %s", p.Volume.Name, p.Schedule, problem))
		}
	}
	return lines
}

// Stale lists the keys of the blobs of plans that no longer exist.
func Stale(state *catalog.State, plans []Plan) []string {
	stale := map[string]bool{}
	for key := range state.Blobs {
		if strings.HasPrefix(key, blobPrefix) {
			stale[key] = true
		}
	}
	for _, p := range plans {
		delete(stale, blobPrefix+p.ID)
	}
	return slices.Sorted(maps.Keys(stale))
}
