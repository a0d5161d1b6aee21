package view

import (
	"io"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Backups prints one line for each backup.
func Backups(w io.Writer, backups []api.Backup) {
	if len(backups) == 0 {
		line(w, "No backups. Make one with `cardd backup create`.")
		return
	}
	t := newTable(w, "BACKUP", "SIZE", "DATA", "ADDED", "TAKEN", "NOTES")
	for _, b := range backups {
		notes := []string{b.Damage, when(b.Scheduled, "scheduled")}
		for _, r := range b.Restores {
			notes = append(notes, r.Volume+" is "+restoring(&r))
		}
		t.row(b.Name, text.Bytes(b.Size), text.Bytes(b.Data), text.Bytes(b.Stored), text.Time(b.Taken), join(notes...))
	}
	t.end()
}

func restoring(r *api.Restoring) string {
	switch {
	case r == nil:
		return ""
	case r.Total == 0:
		return "restoring"
	}
	return "restoring (" + percent(float64(r.Done)/float64(r.Total)) + " of " + text.Bytes(r.Total) + ")"
}
