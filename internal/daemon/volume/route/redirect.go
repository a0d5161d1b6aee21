package route

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/target"
)

const (
	// offerTimeout bounds the question to one node, whether it would take a login.
	offerTimeout = time.Second
	offerWorkers = 16
)

// expectation is the body of opExpect.
type expectation struct {
	Initiator string `json:"initiator"`
	// Coming says that the login is being redirected now.
	Coming bool `json:"coming,omitempty"`
}

var errNoShow = fault.Errorf(fault.ErrRefused, "it was redirected and did not arrive; let it reach the other nodes' portals")

func (u *unit) draining() bool { return u.keeper.Cluster.State().Nodes[u.keeper.Node].Draining }

// redirect sends a login away from a drained node, unless it has nowhere to go.
func (u *unit) redirect(ctx context.Context, s target.Session) *target.Moved {
	if !u.draining() {
		return nil
	}
	node, err := u.elsewhere(ctx, s, true)
	if err != nil {
		return nil
	}
	u.travellers.returned(s.Initiator)
	return &target.Moved{To: target.Portal{Address: node.Portal, Tag: node.Port}}
}

// elsewhere finds another node that would take the session: the volume's owner if it can.
func (u *unit) elsewhere(ctx context.Context, s target.Session, coming bool) (_ catalog.Node, why error) {
	record := u.Record()
	if target.Registered(record.Reservations, s.Initiator) {
		return catalog.Node{}, errors.New("its SCSI registration would not follow it to another node")
	}
	nodes := ownership.Nodes(u.keeper.Cluster.State())
	if i := slices.IndexFunc(nodes, func(n catalog.Node) bool { return n.Name == record.Owner }); i >= 0 {
		nodes[0], nodes[i] = nodes[i], nodes[0]
	} else if len(nodes) > 0 { // the initiators of a read-only volume spread out
		i = int(crc32.ChecksumIEEE([]byte(s.Initiator))>>1) % len(nodes)
		nodes = slices.Concat(nodes[i:], nodes[:i])
	}
	for _, node := range nodes {
		if !node.Live || node.Draining || node.Name == u.keeper.Node {
			continue
		}
		err := u.checkWay(ctx, s, node)
		if err == nil {
			err = u.offer(ctx, node.Name, expectation{s.Initiator, coming})
		}
		if err == nil || errors.Is(err, fault.ErrRefused) {
			return node, err
		}
		why = cmp.Or(why, fmt.Errorf("node %s: %w", node.Name, err))
	}
	return catalog.Node{}, cmp.Or(why, errors.New("no other node is up"))
}

// checkWay foresees whether the initiator reaches a node's portal, and passes the
// allow list there. Linux gives up for good on a login that is refused.
func (u *unit) checkWay(ctx context.Context, s target.Session, node catalog.Node) error {
	ctx, cancel := context.WithTimeout(ctx, offerTimeout)
	defer cancel()
	from, to, err := wayTo(ctx, node.Portal)
	if err != nil {
		return err
	}
	local := onThisHost(ctx, s.Address)
	if to.IsLoopback() {
		members := u.keeper.Cluster.Members()
		i := slices.IndexFunc(members, func(m cluster.Member) bool { return m.Name == node.Name })
		if !local || i < 0 || !onThisHost(ctx, members[i].Address) {
			return errors.New("its portal is on loopback; give it another iscsi.listen")
		}
	}
	if !local {
		address, _ := netip.ParseAddrPort(s.Address) // an invalid one is on no allow list
		from = address.Addr()
	}
	if !u.target().Admits(s.Initiator, from) {
		return fmt.Errorf("it would refuse a login from %s; give the volume CHAP, or an allow list with that address", from)
	}
	return nil
}

// wayTo gives both ends of a connection from this host to address. It sends nothing there.
func wayTo(ctx context.Context, address string) (from, to netip.Addr, _ error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", address)
	if err != nil {
		return from, to, err
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.RemoteAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

func onThisHost(ctx context.Context, address string) bool {
	from, to, err := wayTo(ctx, address)
	return err == nil && (to.IsLoopback() || from == to)
}

func (u *unit) offer(ctx context.Context, node string, e expectation) error {
	ctx, cancel := context.WithTimeout(ctx, offerTimeout)
	defer cancel()
	body, _ := json.Marshal(e) // it has no field that can fail
	return u.tell(ctx, node, opExpect, body)
}

func (u *unit) serveExpect(from string, body []byte) error {
	var e expectation
	if err := cmp.Or(json.Unmarshal(body, &e), u.refusal()); err != nil {
		return err
	}
	if u.draining() || u.keeper.Stopping() {
		return errors.New("it is drained or stopping")
	}
	if !e.Coming {
		from = ""
	}
	if !u.travellers.expect(e.Initiator, from) {
		return errNoShow
	}
	return nil
}

// askToLeave asks each session to log out for which mayLeave, which may be slow, returns nil.
func (router *Router) askToLeave(mayLeave func(*unit, target.Session) error) (asked []api.Stay) {
	volumes, leaving := router.keeper.Refresh(), map[target.Nexus]bool{}
	var mu sync.Mutex
	var checks errgroup.Group
	checks.SetLimit(offerWorkers)
	for _, s := range router.sessions.Sessions() {
		if u := unitOf(volumes.ByName[volumeName(s.Target)]); u != nil && s.Note != "" {
			checks.Go(func() error {
				err := mayLeave(u, s)
				mu.Lock()
				defer mu.Unlock()
				leaving[s.Nexus] = err == nil
				asked = append(asked, api.Stay{Volume: u.Name, Initiator: s.Initiator, Address: s.Address, Reason: text(err)})
				return nil
			})
		}
	}
	_ = checks.Wait() // none fails
	router.sessions.AskLogout(func(s target.Session) bool { return leaving[s.Nexus] })
	return asked
}

// Dismiss asks this node's initiators to leave for other nodes. It lists those that still
// need this node: with a reason if they cannot go, and with none if they are to.
func (router *Router) Dismiss(ctx context.Context) ([]api.Stay, error) {
	if !router.keeper.Cluster.State().Nodes[router.keeper.Node].Draining {
		return nil, fault.Errorf(fault.ErrConflict, "the drain of node %s was undone meanwhile", router.keeper.Node)
	}
	stays := router.askToLeave(func(u *unit, s target.Session) (err error) {
		if home := homeOf(s); home != "" && !u.keeper.Cluster.State().Nodes[home].Live {
			return fmt.Errorf("it would log in again at node %s, which is down", home)
		}
		if _, err = u.elsewhere(ctx, s, false); err == nil && homeOf(s) == "" {
			u.travellers.ask(s.Nexus)
		}
		return err
	})
	for name, v := range router.keeper.Known().ByName {
		for _, initiator := range unitOf(v).travellers.outside() {
			stays = append(stays, api.Stay{Volume: name, Initiator: initiator})
		}
	}
	return stays, nil
}

var errAtHome = errors.New("it has no node to return to")

// SendHome asks the initiators that a drained node sent here to return, once that takes work again.
func (router *Router) SendHome(ctx context.Context) {
	router.askToLeave(func(u *unit, s target.Session) error {
		home := u.keeper.Cluster.State().Nodes[homeOf(s)]
		if !home.Live || home.Draining || target.Registered(u.Record().Reservations, s.Initiator) {
			return errAtHome
		}
		return u.offer(ctx, home.Name, expectation{Initiator: s.Initiator})
	})
}
