package cluster

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/cardd/cardd/internal/daemon/peer"
)

// gossipNet is Serf's transport. Its streams and datagrams are protected by the
// peer transport's keys, so there is one keyring and one kind of refusal.
type gossipNet struct {
	ctx     context.Context
	peers   *peer.Transport
	sockets *sockets
	packets chan *memberlist.Packet
	streams chan net.Conn
	// dialled hears who answered at an address.
	dialled func(address string, s peer.Stream)

	sent, received atomic.Uint64
	// probes holds a channel for each doctor's datagram that awaits its echo.
	probes sync.Map
}

// The first byte of a datagram's plain text says what follows.
const (
	datagramGossip = iota
	datagramProbe
	datagramEcho
)

func (n *gossipNet) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return n.sockets.gossip.Addr().AsSlice(), int(n.sockets.gossip.Port()), nil
}

func (n *gossipNet) PacketCh() <-chan *memberlist.Packet { return n.packets }

func (n *gossipNet) StreamCh() <-chan net.Conn { return n.streams }

func (n *gossipNet) Shutdown() error { return n.sockets.gossipUDP.Close() }

func (n *gossipNet) WriteTo(packet []byte, address string) (time.Time, error) {
	err := n.send(datagramGossip, packet, address)
	return time.Now(), err
}

func (n *gossipNet) send(kind byte, body []byte, address string) error {
	to, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	written, err := n.sockets.gossipUDP.WriteToUDPAddrPort(n.peers.Encrypt(append([]byte{kind}, body...)), to)
	n.sent.Add(uint64(max(written, 0)))
	return err
}

func (n *gossipNet) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(n.ctx, timeout)
	defer cancel()
	stream, err := n.peers.DialStream(ctx, address)
	if err != nil {
		return nil, err
	}
	n.dialled(address, stream)
	return stream.Conn, nil
}

func (n *gossipNet) accept(conn net.Conn) {
	select {
	case n.streams <- conn:
	case <-n.ctx.Done():
		conn.Close()
	}
}

func (n *gossipNet) receive() {
	buffer := make([]byte, 64<<10)
	for {
		size, from, err := n.sockets.gossipUDP.ReadFromUDP(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		n.received.Add(uint64(size))
		plain, ok := n.peers.Decrypt(buffer[:size], from.IP.String())
		if !ok || len(plain) < 2 {
			continue
		}
		switch body := plain[1:]; plain[0] {
		case datagramGossip:
			select {
			case n.packets <- &memberlist.Packet{Buf: body, From: from, Timestamp: time.Now()}:
			default: // gossip survives loss
			}
		case datagramProbe:
			_ = n.send(datagramEcho, body, from.String()) // silence is the answer then
		case datagramEcho:
			if echoed, ok := n.probes.LoadAndDelete(string(body)); ok {
				close(echoed.(chan struct{}))
			}
		}
	}
}

// echo reports whether datagrams get to address and back.
func (n *gossipNet) echo(ctx context.Context, address, nonce string, resend time.Duration) bool {
	echoed := make(chan struct{})
	n.probes.Store(nonce, echoed)
	defer n.probes.Delete(nonce)
	for {
		_ = n.send(datagramProbe, []byte(nonce), address) // a firewall may refuse it here
		select {
		case <-echoed:
			return true
		case <-ctx.Done():
			return false
		case <-time.After(resend):
		}
	}
}
