package claim

import (
	"fmt"
	"regexp"
	"strings"
)

const (
	// Nobody is the allow list of a volume that is not published: an empty one would admit all who have the secret.
	Nobody     = "iqn.2026-12.local.cardd.csi"
	hostPrefix = Nobody + ":"
	// maxID is the longest entry of an allow list.
	maxID = 223
	// maxName leaves room in it for an initiator name.
	maxName = 100
)

var (
	hostName      = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]*$`)
	initiatorName = regexp.MustCompile(`^(iqn|eui|naa)[^\s,/*A-Z[:cntrl:]]+$`)
)

// Host is a machine of Kubernetes. Its name counts too, since machines made from one image may share an initiator's.
type Host struct{ Name, Initiator string }

// NewHost takes a machine's iSCSI name, if it has one yet.
func NewHost(name, initiator string) (Host, error) {
	h := Host{name, strings.ToLower(initiator)}
	if !hostName.MatchString(name) || len(name) > maxName {
		h.Name = digest(name)
	}
	if initiator == "" {
		h.Initiator = hostPrefix + h.Name
	}
	if _, ok := ParseHost(h.ID()); !ok {
		return h, fmt.Errorf("the host's initiator name %.230q will not do; give it one of at most %d characters, as `iscsi-iname` makes", initiator, maxID-len(hostPrefix+h.Name+":"))
	}
	return h, nil
}

// ID is CSI's node ID. It has the form of an iSCSI name, so that a volume's allow list can record it.
func (h Host) ID() string {
	if h.Initiator == hostPrefix+h.Name {
		return h.Initiator
	}
	return hostPrefix + h.Name + ":" + h.Initiator
}

// ParseHost is the inverse of ID.
func ParseHost(id string) (Host, bool) {
	rest, ours := strings.CutPrefix(id, hostPrefix)
	name, initiator, has := strings.Cut(rest, ":")
	if !has {
		initiator = id
	}
	h := Host{name, initiator}
	return h, ours && len(id) <= maxID && hostName.MatchString(name) && initiatorName.MatchString(initiator) && h.ID() == id
}
