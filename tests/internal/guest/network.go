package guest

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	// maxFrames bounds what waits for one guest, and what a cut holds back.
	maxFrames = 4096
	maxFrame  = 128 << 10
	// header is QEMU's length field, which comes before each Ethernet frame.
	header = 4
)

// Network is an Ethernet switch on a Unix socket.
type Network struct {
	socket string

	mu    sync.Mutex
	ports map[chan []byte]mac
	cuts  map[route][][]byte
}

type mac [6]byte

// route is the way between two addresses, in both directions.
type route struct{ low, high netip.Addr }

func between(a, b netip.Addr) route {
	if b.Less(a) {
		return route{b, a}
	}
	return route{a, b}
}

// Host is a guest's place on a Network.
type Host struct {
	Network *Network
	Name    string
	// Address is in a network of 24 bits.
	Address netip.Addr
	// Forwards leads loopback addresses of this machine to ports of the guest,
	// which sees them come from 10.0.2.2.
	Forwards map[string]int
}

func (h Host) arguments() []string {
	user := "user,id=net,ipv6=off,restrict=on"
	for address, port := range h.Forwards {
		user += fmt.Sprintf(",hostfwd=tcp:%s-:%d", address, port)
	}
	return []string{
		"-netdev", user, "-device", "virtio-net-pci,netdev=net,romfile=",
		"-netdev", "stream,id=lan,addr.type=unix,addr.path=" + quoted(h.Network.socket),
		"-device", fmt.Sprintf("virtio-net-pci,netdev=lan,romfile=,mac=52:54:00:00:01:%02x", h.Address.As4()[3]),
	}
}

// NewNetwork starts a switch, which lasts until the test ends.
func NewNetwork(t testing.TB) *Network {
	t.Helper()
	dir, err := os.MkdirTemp("", "cardd-lan") // a test's own directory may be too long a name for a socket
	rig.Must(t, err)
	n := &Network{socket: filepath.Join(dir, "socket"), ports: map[chan []byte]mac{}, cuts: map[route][][]byte{}}
	listener, err := net.Listen("unix", n.socket)
	rig.Must(t, err)
	t.Cleanup(func() {
		_ = listener.Close()
		_ = os.RemoveAll(dir)
	})
	go func() {
		for {
			cable, err := listener.Accept()
			if err != nil {
				return
			}
			go n.serve(cable)
		}
	}()
	return n
}

func (n *Network) serve(cable net.Conn) {
	port := make(chan []byte, maxFrames)
	n.mu.Lock()
	n.ports[port] = mac{}
	n.mu.Unlock()
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.ports, port)
		close(port)
		_ = cable.Close()
	}()
	go func() {
		for frame := range port {
			_, _ = cable.Write(frame) // the reader notices the end
		}
	}()
	for in := bufio.NewReader(cable); ; {
		length, err := in.Peek(header)
		if err != nil {
			return
		}
		frame := make([]byte, header+min(binary.BigEndian.Uint32(length), maxFrame))
		if _, err := io.ReadFull(in, frame); err != nil || len(frame) < header+14 {
			return
		}
		n.mu.Lock()
		n.ports[port] = mac(frame[header+6:])
		n.forward(frame)
		n.mu.Unlock()
	}
}

func (n *Network) forward(frame []byte) {
	const ipv4 = 0x0800
	ethernet := frame[header:]
	if len(ethernet) >= 34 && binary.BigEndian.Uint16(ethernet[12:]) == ipv4 {
		r := between(netip.AddrFrom4([4]byte(ethernet[26:])), netip.AddrFrom4([4]byte(ethernet[30:])))
		if held, cut := n.cuts[r]; cut {
			if len(held) < maxFrames {
				n.cuts[r] = append(held, frame)
			}
			return
		}
	}
	to, from := mac(ethernet), mac(ethernet[6:])
	for port, owner := range n.ports {
		if broadcast := to[0]&1 != 0; owner != from && (broadcast || owner == to || owner == mac{}) {
			select {
			case port <- frame:
			default:
			}
		}
	}
}

// Cut holds back all packets between two addresses.
func (n *Network) Cut(a, b netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cuts[between(a, b)] = nil
}

// Restore ends every cut, and delivers what was held back: the worst that a
// network can do with an old write.
func (n *Network) Restore() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for r := range n.cuts {
		n.mend(r)
	}
}

// Mend is Restore for one cut.
func (n *Network) Mend(a, b netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.mend(between(a, b))
}

func (n *Network) mend(r route) {
	held := n.cuts[r]
	delete(n.cuts, r)
	for _, frame := range held {
		n.forward(frame)
	}
}
