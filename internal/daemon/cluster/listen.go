package cluster

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

const defaultGossipPort = "7946"

// sockets are a node's two ports, and the addresses that others use for them.
type sockets struct {
	gossipTCP, peerTCP *net.TCPListener
	gossipUDP          *net.UDPConn
	gossip, peer       netip.AddrPort
}

func listen(config Config) (_ *sockets, err error) {
	s := &sockets{}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	if err := s.listenGossip(config.Listen); err != nil {
		return nil, &ConfigError{"cluster.listen", fmt.Errorf("%w; choose a free port on an address of this host", err)}
	}
	s.gossip = boundAddress(s.gossipTCP)
	if config.PeerListen == "" {
		host, port, _ := net.SplitHostPort(config.Listen)
		if port != "0" {
			port = strconv.Itoa(int(s.gossip.Port()) + 1)
		}
		config.PeerListen = net.JoinHostPort(host, port)
	}
	if s.peerTCP, err = listenTCP(config.PeerListen); err != nil {
		return nil, &ConfigError{"cluster.peer_listen", fmt.Errorf("%w; choose a free port on an address of this host", err)}
	}
	s.peer = boundAddress(s.peerTCP)

	ownAddress := s.peer.Addr() != s.gossip.Addr() && !s.peer.Addr().IsUnspecified()
	if config.Advertise != "" {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		addresses, err := resolve(ctx, withPort(config.Advertise, "0"))
		if err != nil {
			return nil, &ConfigError{"cluster.advertise", err}
		}
		if addresses[0].Port() == 0 {
			addresses[0] = netip.AddrPortFrom(addresses[0].Addr(), s.gossip.Port())
		}
		s.gossip = addresses[0]
	}
	if s.gossip.Addr().IsUnspecified() {
		s.gossip = netip.AddrPortFrom(guessAddress(config.Join), s.gossip.Port())
	}
	if !ownAddress {
		s.peer = netip.AddrPortFrom(s.gossip.Addr(), s.peer.Port())
	}
	return s, nil
}

func (s *sockets) listenGossip(address string) (err error) {
	// With port 0, the TCP port that the kernel picks may be taken for UDP.
	for range 16 {
		if s.gossipTCP, err = listenTCP(address); err != nil {
			return err
		}
		s.gossipUDP, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(boundAddress(s.gossipTCP)))
		if err == nil || !strings.HasSuffix(address, ":0") {
			return err
		}
		s.gossipTCP.Close()
	}
	return err
}

func listenTCP(address string) (*net.TCPListener, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	return l.(*net.TCPListener), nil
}

func boundAddress(l *net.TCPListener) netip.AddrPort {
	address := l.Addr().(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(address.Addr().Unmap(), address.Port())
}

func (s *sockets) close() {
	for _, l := range []*net.TCPListener{s.gossipTCP, s.peerTCP} {
		if l != nil {
			l.Close()
		}
	}
	if s.gossipUDP != nil {
		s.gossipUDP.Close()
	}
}

func withPort(address, port string) string {
	if _, _, err := net.SplitHostPort(address); err == nil {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), port)
}

// resolve returns at least one address for HOST:PORT.
func resolve(ctx context.Context, address string) ([]netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return nil, fmt.Errorf("%q is not a port number", portText)
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	addresses := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addresses[i] = netip.AddrPortFrom(ip.Unmap(), uint16(port))
	}
	return addresses, err
}

// guessAddress picks what to advertise for a wildcard listener: the address
// that routes to the nodes to join, or else one of a network interface.
func guessAddress(join []string) netip.Addr {
	var loopback netip.Addr
	for _, address := range join {
		// Connecting a UDP socket sends nothing.
		conn, err := net.DialTimeout("udp", withPort(address, defaultGossipPort), time.Second)
		if err != nil {
			continue
		}
		local := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
		conn.Close()
		if !local.IsLoopback() {
			return local
		}
		loopback = local
	}
	if loopback.IsValid() {
		return loopback
	}
	best := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	addresses, _ := net.InterfaceAddrs() // with none, loopback is all there is
	for _, address := range addresses {
		prefix, err := netip.ParsePrefix(address.String())
		if ip := prefix.Addr(); err == nil && ip.IsGlobalUnicast() && (best.IsLoopback() || ip.Is4() && !best.Is4()) {
			best = ip
		}
	}
	return best
}

// portal replaces a wildcard host with the node's advertised address.
func (s *sockets) portal(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host != "" && !net.ParseIP(host).IsUnspecified() {
		return address
	}
	return net.JoinHostPort(s.gossip.Addr().String(), port)
}
