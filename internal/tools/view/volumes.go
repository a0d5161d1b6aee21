package view

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Volumes prints one line for each volume.
func Volumes(w io.Writer, volumes []api.Volume) {
	if len(volumes) == 0 {
		line(w, "No volumes. Make one with `cardd volume create`.")
		return
	}
	exclusive := slices.ContainsFunc(volumes, func(v api.Volume) bool { return attachment(v) != "" })
	labelled := slices.ContainsFunc(volumes, func(v api.Volume) bool { return len(v.Labels) > 0 })
	t := newTable(w)
	row := func(attach, labels, state string, cells ...any) {
		if exclusive {
			cells = append(cells, attach)
		}
		if labelled {
			cells = append(cells, labels)
		}
		t.row(append(cells, state)...)
	}
	row("ATTACH", "LABELS", "STATE", "VOLUME", "SIZE", "OWNER", "USED", "WRITES", "SESSIONS")
	for _, v := range volumes {
		row(attachment(v), label.Format(v.Labels), state(v), v.Name, text.Bytes(v.Size), owner(v), usedSpace(&v), writes(v), len(v.Sessions))
	}
	t.end()
}

// attachment is empty for a shared volume.
func attachment(v api.Volume) string {
	return when(v.Attach == "exclusive", join("exclusive", cmp.Or(when(v.Holder != "", "held by "+v.Holder), "free")))
}

func owner(v api.Volume) string { return join(v.Owner, when(v.Pinned, "pinned")) }
func state(v api.Volume) string {
	return join(v.State, restoring(v.Restoring)) + when(v.Reason != "", ": "+v.Reason)
}

func writes(v api.Volume) string {
	switch {
	case v.ReadOnly:
		return "read-only"
	case v.WriteBack == nil:
		return "through"
	case v.WriteBack.Unknown:
		return when(v.Write == "back", "back, ") + "dirty data unknown"
	case !v.WriteBack.Active:
		return "through for now"
	}
	return "back, " + text.Bytes(v.WriteBack.DirtyBytes) + " dirty" + when(v.WriteBack.DrainSeconds >= 1,
		fmt.Sprintf(", %s old, %s to drain", wholeSeconds(v.WriteBack.DirtySeconds), wholeSeconds(v.WriteBack.DrainSeconds)))
}

func merging(m *api.Merge) string {
	switch {
	case m == nil:
		return ""
	case m.Waiting != "":
		return "a " + m.Kind + " waits: " + m.Waiting
	}
	return fmt.Sprintf("a %s runs, %d%% done", m.Kind, m.Done*100/max(m.Total, 1))
}

func wholeSeconds(seconds float64) time.Duration {
	return time.Duration(math.Ceil(seconds)) * time.Second
}

func tolerance(journal *api.WriteBack) string {
	if journal.Alone {
		return "only on the owner; if its journal's disk is lost, so is the dirty data, flushed or not"
	}
	return fmt.Sprintf("on %s; survives the loss of the owner and %d of them", join(journal.Holders...), journal.Tolerance)
}

// Volume prints all that is known of a volume.
func Volume(w io.Writer, v api.Volume) {
	t := newTable(w)
	t.field("Name", v.Name)
	t.field("State", state(v))
	t.field("Target", v.Target)
	t.field("ID", v.ID)
	t.field("Size", fmt.Sprintf("%s (%d bytes, in sectors of %d)", text.Bytes(v.Size), v.Size, v.SectorSize))
	t.field("Used", usedSpace(&v))
	t.field("Labels", label.Format(v.Labels))
	t.field("Owner", owner(v))
	t.field("Attach", cmp.Or(attachment(v), "shared"))
	t.field("Evicted", join(v.Evicted...))
	t.field("Clone of", v.Source+when(v.SourceDeleted, " (deleted)"))
	t.field("Restored from", v.RestoredFrom)
	t.field("Merge", merging(v.Merging))
	t.field("Writes", writes(v))
	if journal := v.WriteBack; journal != nil {
		t.field("Dirty", when(journal.DirtyBytes > 0, fmt.Sprintf("%s, the oldest for %s; about %s to drain",
			text.Bytes(journal.DirtyBytes), wholeSeconds(journal.DirtySeconds), wholeSeconds(journal.DrainSeconds))))
		t.field("Journal", when(journal.Active, tolerance(journal)))
		t.field("Journal", journal.Reason)
	}
	t.field("Settings", cmp.Or(settings(v.Settings), "the defaults"))
	t.field("Access", access(v.Settings))
	for _, schedule := range v.Schedules {
		t.field("Schedule", schedule.String())
	}
	t.end()

	fmt.Fprintln(w)
	volumeActivity(w, v)
	fmt.Fprintln(w)
	t = newTable(w, "LAYER", "FORMAT", "NOTES")
	for _, l := range v.Layers {
		t.row(l.Backend, l.Format, join(when(l.Sealed, "sealed"), when(l.Created, "made by cardd"), when(l.DiskNode != "", "on node "+l.DiskNode)))
	}
	t.end()
	if len(v.Snapshots) > 0 {
		fmt.Fprintln(w)
		snapshotsOf(w, v)
	}
	if len(v.Sessions) > 0 {
		fmt.Fprintln(w)
		t = newTable(w, "INITIATOR", "ADDRESS", "THROUGH")
		for _, s := range v.Sessions {
			t.row(s.Initiator, s.Address, s.Node)
		}
		t.end()
	}
}

func settings(s conf.Settings) string {
	named := func(key, value string) string { return when(value != "", key+" "+value) }
	return join(named("policy", s.Policy), named("prefetch", s.Prefetch), named("write", s.Write), named("flush", s.Flush),
		named("reliability", s.Reliability), when(s.IOPS > 0, fmt.Sprint("iops ", s.IOPS)), when(s.Bandwidth > 0, "bandwidth "+s.Bandwidth.String()))
}

func access(s conf.Settings) string {
	chap := ""
	if s.CHAP != nil {
		chap = when(s.CHAP.MutualUser != "", "mutual ") + "CHAP as " + s.CHAP.User
	}
	return cmp.Or(join(join(s.Allow...), chap), "loopback only")
}
