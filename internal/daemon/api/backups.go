package api

import (
	"context"
	"time"

	"github.com/cardd/cardd/conf"
)

// Backups is the management of the backup store. Every call is safe to repeat.
type Backups interface {
	ListBackups(ctx context.Context) ([]Backup, error)
	// InitBackups makes a new store of an empty one, though that has been in use.
	InitBackups(ctx context.Context) error
	ShowBackup(ctx context.Context, volume, snapshot string) (Backup, error)
	// CreateBackup returns when the backup is whole.
	CreateBackup(ctx context.Context, volume, snapshot string, progress Progress) error
	VerifyBackup(ctx context.Context, volume, snapshot string, progress Progress) error
	// DeleteBackup with force does not wait for the restores of other clusters.
	DeleteBackup(ctx context.Context, volume, snapshot string, force bool) error
	// Restore returns when the volume name serves. It has the backup's settings, after change.
	Restore(ctx context.Context, volume, snapshot, name string, change func(*conf.Settings) error) (Volume, error)
}

// Backup describes a backup of the snapshot VOLUME@SNAPSHOT, which is also its Name.
type Backup struct {
	Name       string `json:"name"`
	Volume     string `json:"volume"`
	Snapshot   string `json:"snapshot"`
	ID         string `json:"id"`
	Size       int64  `json:"size"`
	SectorSize int    `json:"sector_size"`
	// Data is Size without the holes, and Stored what making the backup added to the store.
	Data   int64 `json:"data"`
	Stored int64 `json:"stored"`
	// Taken is the time of the snapshot, and Created when the backup was whole.
	Taken     time.Time `json:"taken"`
	Created   time.Time `json:"created"`
	Scheduled bool      `json:"scheduled,omitempty"`
	// Settings hold no secret.
	Settings conf.Settings `json:"settings"`
	// Damage says that the backup cannot be read at all, or has failed its last verification.
	Damage string `json:"damage,omitempty"`
	// Restores has the volumes of this cluster that still read it.
	Restores []Restoring `json:"restores"`
}

// Restoring is how far the data of a restored volume has come home, in bytes.
// Total is 0 until that is known.
type Restoring struct {
	Volume string `json:"volume"`
	Done   int64  `json:"done"`
	Total  int64  `json:"total"`
}

// Restore names the new volume. The settings are a patch to the backup's.
type Restore struct {
	Name string `json:"name"`
	conf.Settings
}

// DeleteBackup with Force deletes a backup that another cluster may still be restoring.
type DeleteBackup struct {
	Force bool `json:"force,omitempty"`
}
