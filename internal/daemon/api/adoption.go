package api

import "fmt"

// Adoption is what the catalog took from a pool's description.
type Adoption struct {
	Pool Pool `json:"pool"`
	// Volumes were entered or brought up to date.
	Volumes []string `json:"volumes"`
	// KeptSnapshots are those of deleted volumes, as VOLUME@SNAPSHOT.
	KeptSnapshots []string `json:"kept_snapshots,omitempty"`
	// NeedSecret had CHAP, and refuse every login until they get a new secret.
	NeedSecret []string `json:"need_secret"`
	// MayLackWrites have `write: back`, and lack what was only in a journal.
	MayLackWrites []string `json:"may_lack_writes"`
	Warnings      []string `json:"warnings"`
}

// ErrNoSecret says why an adopted volume, or a clone of one, takes no login.
func ErrNoSecret(volume string) error {
	return fmt.Errorf("it refuses every login, since a pool keeps no CHAP secret for `cardd pool adopt`; give a new one with `cardd volume set %s --chap-secret-file FILE`", volume)
}
