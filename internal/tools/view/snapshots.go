package view

import (
	"io"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Snapshots prints one line for each snapshot.
func Snapshots(w io.Writer, snapshots []api.ListedSnapshot) {
	t := newTable(w, "SNAPSHOT", "SIZE", "FREES", "CREATED", "NOTES")
	for _, s := range snapshots {
		frees := "?"
		if s.Frees != nil {
			frees = text.Bytes(*s.Frees)
		}
		t.row(s.Volume+"@"+s.Name, text.Bytes(s.Size), frees, text.Time(s.Created), join(when(s.VolumeDeleted, "volume deleted"), snapshotNotes(s.Snapshot)))
	}
	t.end()
}

func snapshotsOf(w io.Writer, v api.Volume) {
	t := newTable(w, "SNAPSHOT", "SIZE", "CREATED", "NOTES")
	for _, s := range v.Snapshots {
		t.row(v.Name+"@"+s.Name, text.Bytes(s.Size), text.Time(s.Created), snapshotNotes(s))
	}
	t.end()
}

func snapshotNotes(s api.Snapshot) string {
	return join(when(s.Scheduled, "scheduled"), when(s.Automatic, "goes with its clone"))
}

// Diff prints one line for each range, and their sum.
func Diff(w io.Writer, diff api.Diff) {
	t, total := newTable(w, "OFFSET", "LENGTH"), int64(0)
	for _, r := range diff.Ranges {
		t.row(r.Offset, r.Length)
		total += r.Length
	}
	t.end()
	line(w, "In all: %s", text.Bytes(total))
}
