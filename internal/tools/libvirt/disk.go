// Package libvirt describes a volume as a disk that QEMU reaches with its own initiator.
package libvirt

import (
	"encoding/xml"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/allowlist"
)

const (
	// maxSerial is what a virtio disk can tell its guest.
	maxSerial = 20
	// qemuInitiator comes before the VM's UUID in the name that QEMU logs in with.
	qemuInitiator = "iqn.2008-11.org.linux-kvm:"
)

var (
	virtioDevice = regexp.MustCompile(`^vd[a-z]{1,3}$`)
	hostName     = regexp.MustCompile(`^\w[\w.-]*$`)
)

// Portal is where QEMU logs in.
type Portal struct {
	host string
	port uint16
}

// ParsePortal reads HOST:PORT. A listener's wildcard gives loopback, which leads every host to its own node.
func ParsePortal(address string) (Portal, error) {
	host, digits, badAddress := net.SplitHostPort(address)
	port, badPort := strconv.ParseUint(digits, 10, 16)
	ip, noIP := netip.ParseAddr(host)
	if host == "" || ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	if badAddress != nil || badPort != nil || port == 0 || noIP != nil && !hostName.MatchString(host) {
		return Portal{}, fmt.Errorf("%q is no portal; give HOST:PORT, such as 127.0.0.1:3260 or [::1]:3260", address)
	}
	if ip.Zone() != "" {
		return Portal{}, fmt.Errorf("the portal %q has a zone, which libvirt's schema does not allow; give another address", address)
	}
	return Portal{host, uint16(port)}, nil
}

// loopback is the address that a login comes from, if the portal is on loopback.
func (p Portal) loopback() (netip.Addr, bool) {
	ip, _ := netip.ParseAddr(p.host)
	if ip = ip.Unmap(); p.host == "localhost" || ip.Is4() && ip.IsLoopback() {
		ip = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return ip, ip.IsLoopback()
}

// CheckDevice checks the name of a disk within its VM.
func CheckDevice(name string) error {
	if !virtioDevice.MatchString(name) {
		return fmt.Errorf("%q is no name for a virtio disk; give one such as vda or vdb", name)
	}
	return nil
}

// Disk is a volume in one VM.
type Disk struct {
	Volume api.Volume
	Portal Portal
	Device string
}

// XML is the <disk> element. It names no initiator: QEMU's default follows the VM's
// UUID, and so differs between VMs and is the same at both ends of a migration.
func (d Disk) XML() string {
	var b strings.Builder
	line := func(format string, values ...string) {
		escaped := make([]any, len(values))
		for i, value := range values {
			var text strings.Builder
			_ = xml.EscapeText(&text, []byte(value)) // a Builder takes everything
			escaped[i] = text.String()
		}
		fmt.Fprintf(&b, format+"\n", escaped...)
	}
	v := d.Volume
	line("<disk type='network' device='disk'>")
	// A full pool or a long outage passes, but a guest that saw an error has dropped its writes by then.
	line("  <driver name='qemu' type='raw' cache='none' discard='unmap' error_policy='stop' rerror_policy='stop'/>")
	line("  <source protocol='iscsi' name='%s/0'>", v.Target)
	line("    <host name='%s' port='%s'/>", d.Portal.host, strconv.Itoa(int(d.Portal.port)))
	if v.CHAP != nil {
		line("    <auth username='%s'>", v.CHAP.User)
		line("      <secret type='iscsi' usage='%s'/>", v.Target)
		line("    </auth>")
	}
	line("  </source>")
	if v.SectorSize > 512 {
		line("  <blockio logical_block_size='%[1]s' physical_block_size='%[1]s'/>", strconv.Itoa(v.SectorSize))
	}
	line("  <target dev='%s' bus='virtio'/>", d.Device)
	if v.ReadOnly {
		line("  <readonly/>")
	}
	line("  <serial>%s</serial>", v.ID[:min(len(v.ID), maxSerial)])
	line("</disk>")
	return b.String()
}

// Warnings say what of the volume's settings QEMU cannot meet, or may not.
func (d Disk) Warnings() (warnings []string) {
	v := d.Volume
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	if v.CHAP != nil && v.CHAP.MutualUser != "" {
		warn("QEMU has no mutual CHAP: it proves itself to volume %s, but does not check the target", v.Name)
	}
	from, isLoopback := d.Portal.loopback()
	if len(v.Allow) == 0 && v.CHAP == nil && !isLoopback {
		warn("volume %s accepts loopback logins only; give --portal 127.0.0.1:%d, or set --allow or CHAP with `cardd volume set`", v.Name, d.Portal.port)
	}
	names, networks := splitAllow(v.Allow)
	if isLoopback && len(networks) > 0 && !slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Contains(from) }) {
		warn("the allow list of volume %s lacks %s, which QEMU logs in from; add it, or give another --portal", v.Name, from)
	}
	if len(names) > 0 && !slices.ContainsFunc(names, mayMatchQEMU) {
		warn("the allow list of volume %s names no VM; add %sUUID, with what `virsh domuuid` prints", v.Name, qemuInitiator)
	}
	return warnings
}

func splitAllow(entries []string) (names []string, networks []netip.Prefix) {
	for _, entry := range entries {
		if network, ok := allowlist.Network(entry); ok {
			networks = append(networks, network)
		} else {
			names = append(names, entry)
		}
	}
	return names, networks
}

func mayMatchQEMU(pattern string) bool {
	start, _, isGlob := strings.Cut(strings.ToLower(pattern), "*")
	return strings.HasPrefix(start, qemuInitiator) || isGlob && strings.HasPrefix(qemuInitiator, start)
}
