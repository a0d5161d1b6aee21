package backup

import (
	"context"
	"time"

	"github.com/cardd/cardd/conf"
)

// Info describes a backup. The caller of Create fills all but ID, Created and the counts.
type Info struct {
	ID       string `json:"id"`
	Volume   string `json:"volume"`
	VolumeID string `json:"volume_id"`
	Snapshot string `json:"snapshot"`
	// Layer and Taken together stand for the content.
	Layer      string        `json:"layer"`
	Size       int64         `json:"size"`
	SectorSize int           `json:"sector_size"`
	Settings   conf.Settings `json:"settings"`
	Schedule   string        `json:"schedule,omitempty"`
	Taken      time.Time     `json:"taken"`
	Created    time.Time     `json:"created"`
	// Data is Size without the holes, and Stored what making the backup added to the store.
	Data   int64 `json:"data"`
	Stored int64 `json:"stored"`
	// Damage is set by List and Find if the manifest cannot be read, or the last Verify has failed.
	Damage string `json:"-"`
}

// Name is VOLUME@SNAPSHOT.
func (i Info) Name() string { return i.Volume + "@" + i.Snapshot }

// sameContent asks for more than the layer, since copies of a pool can seal other bytes under one ID.
func (i Info) sameContent(other Info) bool {
	return i.Layer == other.Layer && i.Taken.Equal(other.Taken)
}

func (i Info) sameBackup(other Info) bool { return i.Name() == other.Name() && i.sameContent(other) }

// replaces reports whether nobody will finish an earlier attempt once this one has begun.
// A schedule makes one backup at a time, but a user's backups of other snapshots may still run.
func (i Info) replaces(earlier Info) bool {
	return i.sameBackup(earlier) || i.Schedule != "" && i.Schedule == earlier.Schedule
}

// Source is the snapshot that a backup is made of. It is used by several goroutines at once.
type Source interface {
	Size() int64
	Read(p []byte, off int64) error
	// Mapped is backend.Mapper's.
	Mapped(off, length int64) (run int64, mapped bool, err error)
	// Changed says whether the first run bytes from off may differ from the base
	// backup, with 0 < run <= length. It is called only if Create has a base.
	Changed(off, length int64) (run int64, changed bool, err error)
	// Confirm fails unless all that was read is the snapshot's. It is called
	// after the last read, and before the manifest is written.
	Confirm(ctx context.Context) error
}

// Progress is told how many bytes are done. It may be nil. Its calls do not overlap.
type Progress func(done, total int64)

func (p Progress) report(done, total int64) {
	if p != nil {
		p(done, total)
	}
}
