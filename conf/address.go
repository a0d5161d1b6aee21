package conf

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

const (
	iscsiPort  = "3260"
	adminPort  = "9260"
	gossipPort = "7946"
	loopback   = "127.0.0.1"
)

func (k *checker) completeAddresses() {
	taken := map[string]string{}
	listen := func(key string, address *string, port string) {
		*address = cmp.Or(*address, loopback)
		if !k.address(key, address, port) || strings.HasSuffix(*address, ":0") {
			return
		}
		if other, ok := taken[*address]; ok {
			k.fail(key, "%s is also the address of %s; give each its own port", *address, other)
		}
		taken[*address] = key
	}
	listen("iscsi.listen", &k.ISCSI.Listen, iscsiPort)
	listen("admin.listen", &k.Admin.Listen, adminPort)
	k.advertise("iscsi.advertise", &k.ISCSI.Advertise, k.ISCSI.Listen)

	c := k.Cluster
	if c == nil {
		return
	}
	listen("cluster.listen", &c.Listen, gossipPort)
	if host, port, err := net.SplitHostPort(c.Listen); err == nil && validPort(port) {
		if number, _ := strconv.Atoi(port); number != 0 {
			port = strconv.Itoa(number + 1)
		}
		c.PeerListen = cmp.Or(c.PeerListen, net.JoinHostPort(host, port))
		listen("cluster.peer_listen", &c.PeerListen, port)
	}
	k.advertise("cluster.advertise", &c.Advertise, c.Listen)
	for i := range c.Join {
		k.address(fmt.Sprintf("cluster.join[%d]", i), &c.Join[i], gossipPort)
	}
	c.KeyFile = cmp.Or(c.KeyFile, "cluster.key")
	k.path("cluster.key_file", &c.KeyFile)
}

// advertise completes an address for others to dial, with the port of listen.
func (k *checker) advertise(key string, address *string, listen string) {
	_, port, err := net.SplitHostPort(listen)
	if *address == "" || err != nil || !k.address(key, address, port) {
		return
	}
	host, _, _ := net.SplitHostPort(*address)
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		k.fail(key, "nobody can connect to %s; give the address that others reach this host by", *address)
	}
}

var hostPattern = regexp.MustCompile(`^([A-Za-z0-9_-]+\.)*[A-Za-z0-9_-]*[A-Za-z][A-Za-z0-9_-]*\.?$`)

// address checks HOST:PORT, and adds the port where it is left out.
func (k *checker) address(key string, address *string, defaultPort string) bool {
	host, port, err := net.SplitHostPort(*address)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(*address, "["), "]"), defaultPort
	}
	_, notIP := netip.ParseAddr(host)
	switch {
	case *address == "" || notIP != nil && host != "" && !hostPattern.MatchString(host):
		k.fail(key, `%.80q is not an address; write HOST:PORT, as in 10.0.0.1:%s or "[fd00::1]:%[2]s"`, *address, defaultPort)
	case !validPort(port):
		k.fail(key, "%.80q is not a port; use a number up to 65535", port)
	default:
		*address = net.JoinHostPort(host, port)
		return true
	}
	return false
}

func validPort(port string) bool {
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}
