package claim

import (
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/allowlist"
)

// keptEvictions is how many former hosts a volume goes on keeping out by name, beside its allow list.
const keptEvictions = 8

// Published gives a volume's ticket, and the hosts that it is published to.
func Published(v api.Volume) (t Ticket, hosts []Host) {
	if v.CHAP != nil {
		t, _ = ParseTicket(v.CHAP.User)
	}
	if t.VolumeID != v.ID {
		return Ticket{}, nil
	}
	for _, entry := range v.Allow {
		if host, is := ParseHost(entry); is {
			hosts = append(hosts, host)
		}
	}
	return t, hosts
}

// Allowing is a volume's allow list with other hosts. Its networks stay.
func Allowing(allow []string, hosts ...Host) []string {
	allow = slices.DeleteFunc(slices.Clone(allow), func(entry string) bool { return !allowlist.IsNetwork(entry) })
	if len(hosts) == 0 {
		return append(allow, Nobody)
	}
	for _, host := range hosts {
		allow = append(allow, host.ID(), host.Initiator)
	}
	return slices.Compact(allow)
}

// IsNew reports whether the driver has made a volume, and never published it.
func IsNew(v api.Volume) bool { return v.CHAP != nil && v.CHAP.User == NewUser }

func withInitiator(hosts []Host, initiator string) int {
	return slices.IndexFunc(hosts, func(h Host) bool { return h.Initiator == initiator })
}

// Publication is how a volume gets one more host.
type Publication struct {
	Ticket Ticket
	// Admit has the evicted initiators to let in first.
	Admit []string
	// Allow is the new allow list, or nil if the volume is published there already.
	Allow []string
}

// Publish decides whether a host may have a volume. Fresh is the ticket to use if no other host has it.
func Publish(v api.Volume, host Host, fresh Ticket) (p Publication, _ error) {
	ticket, hosts := Published(v)
	evicted := func(initiator string) bool { return slices.Contains(v.Evicted, initiator) }
	hosts = slices.DeleteFunc(hosts, func(h Host) bool { return evicted(h.Initiator) })
	refuse := func(code codes.Code, format string, args ...any) (Publication, error) {
		return Publication{}, status.Errorf(code, "volume "+v.Name+" "+format, args...)
	}
	users := []string{v.Holder}
	for _, session := range v.Sessions {
		users = append(users, session.Initiator)
	}
	stranger := slices.IndexFunc(users, func(user string) bool { return user != "" && withInitiator(hosts, user) < 0 && !evicted(user) })
	switch there, twin := slices.Contains(hosts, host), withInitiator(hosts, host.Initiator); {
	case v.ReadOnly && !fresh.ReadOnly:
		return refuse(codes.FailedPrecondition, "is read-only; claim it as ReadOnlyMany, or clone it")
	case evicted(v.Holder):
		return refuse(codes.FailedPrecondition, "is still being taken from %s; try again", v.Holder)
	case stranger >= 0:
		return refuse(codes.FailedPrecondition, "is attached by %q; log that out, or use `cardd volume evict`", users[stranger])
	case there && ticket.Use != fresh.Use:
		return refuse(codes.AlreadyExists, "is published to that host as %s", ticket.Use)
	case there && (ticket.KeyID == fresh.KeyID || len(v.Sessions) > 0 || len(hosts) > 1):
		return Publication{Ticket: ticket}, nil
	case there, len(hosts) == 0:
		fresh.First = IsNew(v) && v.Source == "" && v.RestoredFrom == ""
		p = Publication{Ticket: fresh, Allow: Allowing(v.Allow, host)}
	case !ticket.Shared || ticket.Use != fresh.Use:
		return refuse(codes.FailedPrecondition, "is published to %s as %s; unpublish it there first", hosts[0].ID(), ticket.Use)
	case ticket.KeyID != fresh.KeyID:
		return refuse(codes.FailedPrecondition, "is published to %s under another CHAP key; unpublish it there first", hosts[0].ID())
	case twin >= 0:
		return refuse(codes.FailedPrecondition, "is published to %s, which has the same initiator name, so neither could be fenced alone; give each host its own", hosts[twin].ID())
	default:
		p = Publication{Ticket: ticket, Allow: Allowing(v.Allow, append(hosts, host)...)}
	}
	for i, initiator := range v.Evicted {
		if initiator == host.Initiator || i < len(v.Evicted)-keptEvictions && ticket != (Ticket{}) && !slices.Contains(v.Allow, initiator) {
			p.Admit = append(p.Admit, initiator)
		}
	}
	return p, nil
}

// ToFence decides whom unpublishing from a host evicts. That is each host of its name, since Kubernetes gives today's node ID,
// and its initiator name may have changed. It is also a host that seems not to have the volume, since a publish may be
// on its way; but not if the sessions under that initiator name are another host's, or not the driver's.
func ToFence(v api.Volume, host Host) []Host {
	ticket, hosts := Published(v)
	if withInitiator(hosts, host.Initiator) < 0 && (ticket != Ticket{} || IsNew(v)) {
		hosts = append(hosts, host)
	}
	return slices.DeleteFunc(hosts, func(h Host) bool { return h.Name != host.Name })
}

// Without is the allow list once a host has been evicted.
func Without(v api.Volume, host Host) []string {
	if _, hosts := Published(v); slices.Contains(hosts, host) {
		return Allowing(v.Allow, slices.DeleteFunc(hosts, func(h Host) bool { return h == host })...)
	}
	return v.Allow
}
