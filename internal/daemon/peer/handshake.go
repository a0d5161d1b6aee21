package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/cardd/cardd/internal/leaf/preface"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

// A connection opens with 8 bytes in the clear, then TLS 1.3, then a hello from
// the caller and one in answer:
//
//	0          7         8       0        2
//	+----------+---------+       +--------+------+
//	| "CARDD-N"| service |  TLS  | length | JSON
//	+----------+---------+       +--------+------+
const (
	// This release speaks every protocol version in this range.
	oldestVersion, newestVersion = 1, 2

	handshakeTimeout = 5 * time.Second
)

// ErrOtherCluster means that the peer has the key but a different history.
var ErrOtherCluster = errors.New("the two nodes belong to different clusters; to move one into the other's cluster, " +
	"stop it and empty its data directory, which discards its catalog")

var errCopy = errors.New("the two nodes have copies of one data directory; stop the copy and empty its data_dir")

var errVersion = errors.New("the two nodes have no peer protocol version in common; upgrade the one with the older cardd release")

type hello struct {
	// Version is the oldest that the node accepts, and without Newest the only one.
	Version int     `json:"version"`
	Newest  int     `json:"newest,omitempty"`
	Service Service `json:"service"`
	Name    string  `json:"name"`
	// Process is random, and lets a node notice that it has dialled itself.
	Process string `json:"process"`
	// Cluster is empty until the node has joined one.
	Cluster string `json:"cluster,omitempty"`
	// These tell a copied data directory from its original. The first release sends none.
	Instance string `json:"instance,omitempty"`
	Doubtful bool   `json:"doubtful,omitempty"`
	Started  int64  `json:"started,omitempty"`
	// Seals offers to go on without TLS, as seal.go describes.
	Seals bool `json:"seals,omitempty"`
}

func (h hello) newest() int { return max(h.Version, h.Newest) }

func (h hello) isCopy(other hello) bool {
	return h.Instance != "" && h.Instance == other.Instance && h.Process != other.Process
}

func (h hello) prevails(other hello) bool {
	if h.Doubtful != other.Doubtful {
		return other.Doubtful
	}
	return cmp.Or(cmp.Compare(h.Started, other.Started), cmp.Compare(h.Process, other.Process)) < 0
}

func writeHello(w io.Writer, h hello) error {
	body, err := json.Marshal(h)
	if err == nil {
		_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...))
	}
	return err
}

func readHello(r io.Reader) (h hello, err error) {
	var length [2]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return h, err
	}
	body := make([]byte, binary.BigEndian.Uint16(length[:]))
	if _, err := io.ReadFull(r, body); err != nil {
		return h, err
	}
	return h, json.Unmarshal(body, &h)
}

// agree is run by both sides, so that both can say why they part.
func agree(local, remote hello) error {
	switch {
	case max(local.Version, remote.Version) > min(local.newest(), remote.newest()):
		return errVersion
	case local.Service != remote.Service:
		return errors.New("the connection's preface was altered")
	case local.Cluster != "" && remote.Cluster != "" && local.Cluster != remote.Cluster:
		return ErrOtherCluster
	case local.isCopy(remote):
		return errCopy
	}
	return nil
}

// handshake authenticates a connection whose preface has passed.
func (t *Transport) handshake(conn *net.TCPConn, service Service, calling bool) (*link, error) {
	// Keepalives find dead peers while no call is open.
	_ = conn.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: time.Second, Count: 4})
	socket := newSocket(conn, &t.services[service].traffic)
	l := &link{socket: socket, direct: rawio.NewWriter(conn), workers: &t.workers}
	l.room.L = &l.mu
	config := t.keys.Load().tlsConfig(&l.keys)
	local := hello{
		Version: int(t.required.Load()), Newest: newestVersion,
		Service: service, Name: t.name, Process: t.process, Cluster: *t.cluster.Load(),
		Instance: t.instance, Doubtful: t.doubtful, Started: t.started, Seals: !t.onlyTLS && service != ServiceGossip,
	}
	var err error
	if calling {
		l.tls = tls.Client(socket, config)
		if err = writeHello(l.tls, local); err == nil {
			l.remote, err = readHello(l.tls)
		}
	} else {
		l.tls = tls.Server(socket, config)
		if l.remote, err = readHello(l.tls); err == nil {
			err = writeHello(l.tls, local)
		}
	}
	if err == nil {
		err = agree(local, l.remote)
	}
	if err == nil && local.Seals && l.remote.Seals {
		l.out, l.in, err = newSealers(l.tls.ConnectionState(), calling)
		// TLS must not read ahead into sealed frames. The caller sends none before it has
		// the hello, and the other side only pings once it has heard more.
		socket.heard.Store(false)
	}
	host, other := conn.RemoteAddr().(*net.TCPAddr).IP.String(), l.remote
	if t.onDouble != nil && (errors.Is(err, errCopy) || err == nil && other.Name == t.name && other.Process != t.process) {
		t.onDouble(Double{Host: host, Name: other.Name, Clustered: other.Cluster != "", Copy: err != nil, Prevails: other.prevails(local)})
	}
	// The side that rejects a key tells the other with this alert.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && alert.Err.Error() == "tls: bad certificate" {
		err = ErrWrongKey
	}
	if errors.Is(err, ErrWrongKey) || errors.Is(err, ErrOtherCluster) || errors.Is(err, errVersion) || errors.Is(err, errCopy) {
		t.noteRefusal(host, err)
	}
	if err != nil {
		return nil, err
	}
	if l.remote.Cluster != "" {
		t.metCluster.Store(true)
	}
	return l, conn.SetDeadline(time.Time{})
}

func (t *Transport) dial(ctx context.Context, address string, service Service) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	keep := context.AfterFunc(ctx, func() { conn.Close() })
	var l *link
	if _, err = conn.Write(append([]byte(preface.Node), byte(service))); err == nil {
		l, err = t.handshake(conn.(*net.TCPConn), service, true)
	}
	if !keep() {
		err = errSilent
	}
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return l, nil
}

// Stream is an authenticated byte stream, as gossip needs.
type Stream struct {
	net.Conn
	// Node is the name of the other end, and Self says that it is this process.
	Node string
	Self bool
}

// DialStream connects to whichever node listens at address.
func (t *Transport) DialStream(ctx context.Context, address string) (Stream, error) {
	l, err := t.dial(ctx, address, ServiceGossip)
	if err != nil {
		return Stream{}, err
	}
	return Stream{Conn: l.tls, Node: l.remote.Name, Self: l.remote.Process == t.process}, nil
}

// Serve accepts connections on l in the background, until Close closes it.
func (t *Transport) Serve(l *net.TCPListener) {
	t.workers.Go(func() {
		<-t.ctx.Done()
		l.Close()
	})
	t.workers.Go(func() {
		for t.ctx.Err() == nil {
			conn, err := l.AcceptTCP()
			if err != nil {
				// Out of descriptors, most likely: let some close.
				select {
				case <-t.ctx.Done():
				case <-time.After(50 * time.Millisecond):
				}
				continue
			}
			admitted := t.lobby.enter(conn)
			t.workers.Go(func() { t.accept(conn, admitted) })
		}
	})
}

func (t *Transport) accept(conn *net.TCPConn, admitted func()) {
	keep := context.AfterFunc(t.ctx, func() { conn.Close() })
	defer keep()
	defer admitted()
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout))
	var opening [len(preface.Volunteer)]byte
	if _, err := io.ReadFull(conn, opening[:]); err != nil {
		conn.Close()
		return
	}
	if volunteers := t.volunteers.Load(); volunteers != nil && string(opening[:]) == preface.Volunteer {
		_ = conn.SetDeadline(time.Time{})
		admitted()
		(*volunteers)(conn)
		return
	}
	service := Service(opening[len(preface.Node)])
	if string(opening[:len(preface.Node)]) != preface.Node || service == 0 || service >= serviceLimit {
		conn.Close()
		return
	}
	l, err := t.handshake(conn, service, false)
	admitted()
	switch streams := t.streams.Load(); {
	case err == nil && service != ServiceGossip:
		t.serve(l, &t.services[service])
	case err == nil && streams != nil:
		(*streams)(l.tls)
	default:
		conn.Close()
	}
}
