// Package attach logs a Linux host in to a volume, and out again, with iscsiadm.
package attach

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Plan says how to reach one volume.
type Plan struct {
	Target string
	// ID is the volume's, which each path must show.
	ID      string
	Portals []string
	CHAP    conf.CHAP
	AtBoot  bool
	// Manual overrides a host that logs in to all its records at boot.
	Manual bool
	// Later has portals that are down. Mend logs in there.
	Later []string
}

// step is one run of a program. A secret, if any, is its last argument.
type step struct {
	args               []string
	secret, secretFile string
}

// String gives the step for a shell, which reads the secret from its file.
func (s step) String() string {
	var words []string
	for _, arg := range s.args {
		words = append(words, text.Shell(arg))
	}
	if s.secretFile != "" {
		words = append(words, `"$(cat `+text.Shell(s.secretFile)+`)"`)
	}
	return strings.Join(words, " ")
}

func iscsiadm(target string, args ...string) step {
	return step{args: append([]string{"iscsiadm", "-m", "node", "-T", target}, args...)}
}

func (p Plan) login(portal string) []step {
	return append(p.record(portal), iscsiadm(p.Target, "-p", portal, "--login"))
}

// record makes its own rather than run a discovery, which would leave
// records for every other volume too.
func (p Plan) record(portal string) []step {
	steps := []step{iscsiadm(p.Target, "-p", portal, "-o", "new")}
	set := func(name string, value ...string) {
		steps = append(steps, iscsiadm(p.Target, append([]string{"-p", portal, "-o", "update", "-n", name, "-v"}, value...)...))
	}
	setSecret := func(name, secret, file string) {
		set(name)
		steps[len(steps)-1].secret, steps[len(steps)-1].secretFile = secret, file
	}
	if p.Manual {
		set("node.startup", "manual")
	}
	if c := p.CHAP; c.User != "" {
		set("node.session.auth.authmethod", "CHAP")
		set("node.session.auth.username", c.User)
		setSecret("node.session.auth.password", c.Secret, c.SecretFile)
		if c.MutualUser != "" {
			set("node.session.auth.username_in", c.MutualUser)
			setSecret("node.session.auth.password_in", c.MutualSecret, c.MutualSecretFile)
		}
	}
	if p.AtBoot && !hasUnit() {
		set("node.startup", "automatic")
	}
	return steps
}

// atBoot has systemd log in after the node's start, and out before its stop.
func (p Plan) atBoot() []step {
	if !p.AtBoot || !hasUnit() {
		return nil
	}
	return []step{{args: []string{"systemctl", "enable", "--now", unit(p.Target)}}}
}

func unit(target string) string {
	_, volume, _ := strings.Cut(target, ":")
	return "cardd-attach@" + volume + ".service"
}

// hasUnit reports whether systemd runs, and a package has installed cardd's units.
func hasUnit() bool {
	_, noSystemd := os.Stat("/run/systemd/system")
	_, noUnit := os.Stat("/usr/lib/systemd/system/cardd-attach@.service")
	return noSystemd == nil && noUnit == nil
}

// Commands gives the plan as shell commands, which show no secret.
func (p Plan) Commands() (commands []string) {
	for _, portal := range p.Portals {
		for _, s := range p.login(portal) {
			commands = append(commands, s.String())
		}
	}
	for _, s := range p.atBoot() {
		commands = append(commands, s.String())
	}
	return commands
}

// Portals lists the addresses through which this host can reach a volume, the
// local node's first. That node listens on listen, and reported status.
func Portals(status api.Status, v api.Volume, listen string, warn func(string)) []string {
	portals, loopbackOnly := []string{""}, len(v.Allow) == 0 && v.CHAP == nil
	for _, m := range status.Members {
		switch portal := PortalOf(m); {
		case portal == "":
		case m.Name == status.Node:
			portals[0] = portal
		case m.State != "alive":
			warn(fmt.Sprintf("node %s is not up; attach again later to add its path", m.Name))
		case isLoopback(portal) && !isLoopback(m.Address):
			warn(fmt.Sprintf("node %s serves iSCSI on its own loopback only; set its iscsi.listen to add its path", m.Name))
		case loopbackOnly && !isLoopback(portal):
			warn(fmt.Sprintf("the volume accepts loopback logins only, so node %s is no path; set --allow or CHAP with `cardd volume set`", m.Name))
		default:
			portals = append(portals, portal)
		}
	}
	if local := withHost(listen, ""); portals[0] == "" || loopbackOnly && !isLoopback(portals[0]) {
		portals[0] = local
	}
	return portals
}

// PortalOf is where a member serves iSCSI, if it does.
func PortalOf(m api.Member) string {
	if m.Role != "node" || m.Portal == "" {
		return ""
	}
	return withHost(m.Portal, m.Address)
}

// withHost replaces a portal's wildcard with the host of address, or loopback.
func withHost(portal, address string) string {
	host, port, _ := net.SplitHostPort(portal)
	if ip, err := netip.ParseAddr(host); host != "" && (err != nil || !ip.IsUnspecified()) {
		return portal
	}
	if host, _, _ = net.SplitHostPort(address); host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// RemotePortal stands in for iscsi.listen where there is no config: it is the portal of the node that has answered.
func RemotePortal(status api.Status) (string, error) {
	for _, m := range status.Members {
		if m.Name == status.Node && m.Portal != "" {
			return withHost(m.Portal, m.Address), nil
		}
	}
	return "", api.Errorf(api.ErrUnavailable, "node %s names no iSCSI portal; try again once it is ready", status.Node)
}
