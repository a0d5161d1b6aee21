package iscsi

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/cardd/cardd/internal/leaf/allowlist"
	"github.com/cardd/cardd/target/internal/scsi"
)

// ErrNoTarget is what Directory.Lookup returns for a name that it does not have.
var ErrNoTarget = errors.New("no such target")

// Credentials are a CHAP name and secret.
type Credentials struct{ User, Secret string }

// Target is one iSCSI target, with its unit at LUN 0.
type Target struct {
	Name string
	Unit scsi.Unit
	// Allow lists initiator names, in which * matches any text, and addresses
	// or networks. If it has both kinds, an initiator must match one of each.
	// With neither Allow nor CHAP, only loopback may log in.
	Allow []string
	// CHAP is what an initiator must prove, and MutualCHAP what the target
	// proves if the initiator asks.
	CHAP, MutualCHAP *Credentials
}

// Admits reports whether an initiator passes the allow list. It may still have
// to pass CHAP.
func (t Target) Admits(initiator string, addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	if len(t.Allow) == 0 {
		return t.CHAP != nil || addr.IsLoopback()
	}
	var anyName, nameMatch, anyNetwork, networkMatch bool
	for _, entry := range t.Allow {
		if network, ok := allowlist.Network(entry); ok {
			anyNetwork, networkMatch = true, networkMatch || network.Contains(addr)
		} else {
			anyName, nameMatch = true, nameMatch || matchGlob(strings.ToLower(entry), strings.ToLower(initiator))
		}
	}
	return anyName == nameMatch && anyNetwork == networkMatch
}

// Honours reports whether the login that began a session, to whichever target,
// would pass this target's allow list and CHAP.
func (t Target) Honours(s Session) bool {
	from, _ := netip.ParseAddrPort(s.Address) // other networks have no address, and so match none
	return t.Admits(s.Initiator, from.Addr()) && (t.CHAP == nil || t.CHAP.digest() == s.proved)
}

func (c *Credentials) digest() (sum [sha256.Size]byte) {
	if c == nil {
		return sum
	}
	return sha256.Sum256([]byte(c.User + "\x00" + c.Secret))
}

// matchGlob knows only *, unlike path.Match.
func matchGlob(pattern, s string) bool {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return pattern == s
	}
	s, ok := strings.CutPrefix(s, parts[0])
	for _, part := range parts[1 : len(parts)-1] {
		if ok {
			_, s, ok = strings.Cut(s, part)
		}
	}
	return ok && strings.HasSuffix(s, parts[len(parts)-1])
}

// Portal is an address at which the targets are served.
type Portal struct {
	// Address is host:port. An empty or wildcard host, or a port of 0, stands
	// for the one that the initiator reached.
	Address string
	// Tag is the portal group tag.
	Tag uint16
}

// format gives the value of a TargetAddress key.
func (p Portal) format(reached netip.AddrPort) string {
	host, port, err := net.SplitHostPort(p.Address)
	if err != nil {
		host, port = strings.Trim(p.Address, "[]"), ""
	}
	if addr, err := netip.ParseAddr(cmp.Or(host, "::")); err == nil {
		if addr.Unmap().IsUnspecified() {
			addr = reached.Addr()
		}
		host = addr.Unmap().WithZone("").String()
	}
	if port == "" || port == "0" {
		port = strconv.Itoa(int(reached.Port()))
	}
	return net.JoinHostPort(host, port) + "," + strconv.Itoa(int(p.Tag))
}

// Directory says what a Server serves. It is asked at each login and discovery,
// from many goroutines.
type Directory interface {
	// Lookup finds a target. With any error but ErrNoTarget, the initiator is
	// told to try again.
	Lookup(name string) (Target, error)
	// Targets lists all targets, for discovery.
	Targets() []Target
	// Portals lists where they are served, this server's own portal first. Its
	// tag becomes Nexus.Port.
	Portals() []Portal
}

func portalsOf(d Directory) []Portal {
	if portals := d.Portals(); len(portals) > 0 {
		return portals
	}
	return []Portal{{Tag: 1}}
}

// lookup also tries lower case, the normal form of an iSCSI name.
func lookup(d Directory, name string) (Target, error) {
	t, err := d.Lookup(name)
	if lower := strings.ToLower(name); errors.Is(err, ErrNoTarget) && lower != name {
		return d.Lookup(lower)
	}
	return t, err
}

// Static is a Directory that never changes.
type Static []Target

// Lookup implements Directory.
func (s Static) Lookup(name string) (Target, error) {
	for _, t := range s {
		if strings.EqualFold(t.Name, name) {
			return t, nil
		}
	}
	return Target{}, ErrNoTarget
}

// Targets implements Directory.
func (s Static) Targets() []Target { return s }

// Portals implements Directory.
func (s Static) Portals() []Portal { return []Portal{{Tag: 1}} }
