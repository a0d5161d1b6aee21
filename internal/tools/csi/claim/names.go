// Package claim translates between CSI's terms and cardd's. It does no I/O.
package claim

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/conf"
)

// Driver is the provisioner that a StorageClass names.
const Driver = "csi.cardd.io"

const (
	// groupPrefix is the one that Kubernetes gives its group snapshots.
	groupPrefix = "groupsnapshot-"
	// backupSuffix ends the name of a snapshot whose backup belongs to it.
	backupSuffix = ".backup"
)

// Invalid is the error for a wrong request.
func Invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

// Unsettled gives a failure that leaves something behind a status after which Kubernetes asks again, or clears up.
func Unsettled(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.Unavailable, status.Convert(err).Message())
}

// Require checks pairs of a field's name and its value.
func Require(pairs ...string) error {
	for i := 0; i < len(pairs); i += 2 {
		if pairs[i+1] == "" {
			return Invalid("the request needs %s", pairs[i])
		}
	}
	return nil
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:16])
}

// IsName reports whether cardd could have a volume or a snapshot of that name.
func IsName(name string) bool { return conf.ValidateName(name) == nil }

// VolumeName is the name, and so the ID, of the volume that a request names.
func VolumeName(asked string) string {
	if IsName(asked) {
		return asked
	}
	return "csi-" + digest(asked)
}

// SnapshotNames gives the names that a request's snapshot has without a backup, and with one.
func SnapshotNames(asked string, group bool) (plain, backedUp string) {
	plain = asked
	if !IsName(asked) || !IsName(asked+backupSuffix) || strings.HasSuffix(asked, backupSuffix) || strings.HasPrefix(asked, groupPrefix) != group {
		if plain = "csi-" + digest(asked); group {
			plain = groupPrefix + digest(asked)
		}
	}
	return plain, plain + backupSuffix
}

// Snapshot is what the ID VOLUME@NAME stands for.
type Snapshot struct{ Volume, Name string }

// ParseSnapshot reports whether there could be a snapshot with that ID.
func ParseSnapshot(id string) (Snapshot, bool) {
	volume, name, _ := strings.Cut(id, "@")
	return Snapshot{volume, name}, IsName(volume) && IsName(name)
}

// ID is the inverse of ParseSnapshot.
func (s Snapshot) ID() string { return s.Volume + "@" + s.Name }

// BackedUp reports whether its class asked for a backup.
func (s Snapshot) BackedUp() bool { return strings.HasSuffix(s.Name, backupSuffix) }

// Group is the ID of its group snapshot, if it has one.
func (s Snapshot) Group() string {
	if strings.HasPrefix(s.Name, groupPrefix) {
		return s.Name
	}
	return ""
}
