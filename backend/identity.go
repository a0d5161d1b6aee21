package backend

import "github.com/cardd/cardd/backend/internal/disk"

// Identity names the object behind a Disk from Open, whatever it holds and
// whichever path leads to it. It is KIND:VALUE, and lasts across hosts and
// reboots. It is empty for an NBD export, and where the system offers nothing
// that lasts.
func Identity(d Disk) (string, error) {
	if named, ok := d.(interface{ Identity() (string, error) }); ok {
		return named.Identity()
	}
	return "", nil
}

// FingerprintAt is the Fingerprint that a device or export had before it grew
// beyond size.
func FingerprintAt(d Disk, size int64) (string, error) { return disk.Sample(shortened{d, size}) }

type shortened struct {
	Disk
	size int64
}

func (s shortened) Size() int64 { return s.size }
