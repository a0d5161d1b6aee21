// Package roster is a node's view of the volunteers: who is connected, and
// what the ledger says of them.
package roster

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/token"
)

const (
	// redialTime is ample for a volunteer that is still running to connect again.
	redialTime = 3 * time.Second
	// listedTime is how long one that is gone stays in the member list.
	listedTime = 24 * time.Hour
)

// Roster is the volunteers of one node.
type Roster struct {
	WrongReplies atomic.Uint64

	node       string
	store      records.Store
	issuer     token.Issuer
	nodes      func() link.Nodes
	log        *zap.Logger
	started    time.Time
	handshakes chan struct{}

	epoch   atomic.Uint64
	present atomic.Pointer[[]*Volunteer]

	mu sync.Mutex
	// latest is each name's last connection, open or not.
	latest map[string]*Volunteer
	// tracked has those whose end the ledger has yet to hear, oldest first.
	tracked []*Volunteer
}

// New returns an empty roster. Nodes supplies the addresses for volunteers to dial.
func New(node string, store records.Store, nodes func() link.Nodes, log *zap.Logger) *Roster {
	r := &Roster{
		node: node, store: store, issuer: token.Issuer{Store: store}, nodes: nodes, log: log,
		started: time.Now(), handshakes: make(chan struct{}, maxHandshakes), latest: map[string]*Volunteer{},
	}
	r.publish()
	return r
}

func (r *Roster) publish() {
	var present []*Volunteer
	for _, v := range r.latest {
		if v.goneAt.IsZero() {
			present = append(present, v)
		}
	}
	slices.SortFunc(present, func(a, b *Volunteer) int { return strings.Compare(a.Name, b.Name) })
	r.present.Store(&present)
	r.epoch.Add(1)
}

// Epoch changes whenever stripes may need another look.
func (r *Roster) Epoch() uint64 { return r.epoch.Load() }

// Settled reports whether the volunteers have had time to find this node.
func (r *Roster) Settled() bool { return time.Since(r.started) > redialTime }

// Present lists the connected volunteers by name. The slice is shared.
func (r *Roster) Present() []*Volunteer { return *r.present.Load() }

// Find returns the connected volunteer with a name, or nil.
func (r *Roster) Find(name string) *Volunteer {
	present := r.Present()
	i, found := slices.BinarySearchFunc(present, name, func(v *Volunteer, name string) int { return strings.Compare(v.Name, name) })
	if !found || present[i].Report().Limit == 0 && present[i].Report().Used == 0 {
		return nil
	}
	return present[i]
}

// Hosts lists the volunteers that can take shards now, and describes each.
func (r *Roster) Hosts(lasting bool) ([]*Volunteer, []placement.Host) {
	present := r.Present()
	volunteers, hosts := make([]*Volunteer, 0, len(present)), make([]placement.Host, 0, len(present))
	for _, v := range present {
		if v.Sound() && !v.Stalled() && v.Report().Limit > 0 {
			volunteers, hosts = append(volunteers, v), append(hosts, v.Host(lasting))
		}
	}
	return volunteers, hosts
}

// Member is a volunteer that this node has seen.
type Member struct {
	Name, State, Address, Domain string
	Memory                       int64
}

// Members lists them by name.
func (r *Roster) Members() []Member {
	r.mu.Lock()
	defer r.mu.Unlock()
	var members []Member
	for _, name := range slices.Sorted(maps.Keys(r.latest)) {
		v, state := r.latest[name], "left"
		if v.goneAt.IsZero() {
			state = "alive"
		} else if v.how == sudden {
			state = "failed"
		}
		members = append(members, Member{v.Name, state, v.Address, v.Domain, v.Memory})
	}
	return members
}

func (r *Roster) account(name string) Account {
	if a, _ := records.Get[Account](r.store, accountPrefix+name); a != nil {
		return *a
	}
	return Account{}
}

// Accounts returns the ledger by name, with what this node has yet to enter.
func (r *Roster) Accounts() []Account {
	byName := map[string]Account{}
	for _, key := range r.store.Keys(accountPrefix) {
		a := r.account(strings.TrimPrefix(key, accountPrefix))
		byName[a.Name] = a
	}
	for _, v := range r.Present() {
		a := byName[v.Name]
		a.open(v)
		if v.lied.Load() {
			a.convict(v.Deposit)
		}
		byName[v.Name] = a
	}
	delete(byName, "")
	return slices.SortedFunc(maps.Values(byName), func(a, b Account) int { return cmp.Compare(a.Name, b.Name) })
}

// Enforce disconnects the volunteers whose token was revoked, and updates the
// others' standing.
func (r *Roster) Enforce() {
	for _, v := range r.Present() {
		if r.issuer.Lookup(v.tokenID).Revoked {
			v.Close()
		}
		v.judge(r.account(v.Name), time.Now())
	}
}

// Reconcile brings the ledger up to date. It writes only when a deposit begins
// or ends or a volunteer lies, and no other node has written that first.
func (r *Roster) Reconcile(ctx context.Context) error {
	r.mu.Lock()
	r.tracked = slices.DeleteFunc(r.tracked, func(v *Volunteer) bool { return v.settled })
	tracked := slices.Clone(r.tracked)
	maps.DeleteFunc(r.latest, func(_ string, v *Volunteer) bool {
		return v.settled && (len(r.latest) > maxAccounts || time.Since(v.goneAt) > listedTime)
	})
	r.mu.Unlock()
	for _, v := range tracked {
		if err := r.enter(ctx, v); err != nil {
			return err
		}
	}
	return r.prune(ctx)
}

func (r *Roster) enter(ctx context.Context, v *Volunteer) error {
	r.mu.Lock()
	goneAt, how, entered := v.goneAt, v.how, v.entered
	over := !goneAt.IsZero() && (how != sudden || r.latest[v.Name] != v || time.Since(goneAt) > redialTime)
	r.mu.Unlock()

	change := func(a Account) Account {
		switch {
		case !entered && a.Deposit != v.Deposit && (goneAt.IsZero() || a.Since.Before(v.Since)):
			a.close(a.Deposit, v.Since, unobserved)
			a.open(v)
		case a.Deposit == v.Deposit && !a.isOpen() && time.Since(a.Ended) > redialTime && v.Sound() && !v.Stalled():
			a.open(v) // it was written off while only out of reach
		}
		if v.lied.Load() {
			a.convict(v.Deposit)
		}
		if over {
			a.close(v.Deposit, goneAt, how)
		}
		return a
	}
	if a := r.account(v.Name); change(a) != a {
		err := records.Update(ctx, r.store, accountPrefix+v.Name, func(old *Account) (*Account, error) {
			a := change(*cmp.Or(old, &Account{}))
			return &a, nil
		})
		if err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	v.entered, v.settled = true, v.settled || over
	return nil
}

func (r *Roster) prune(ctx context.Context) error {
	if len(r.store.Keys(accountPrefix)) <= maxAccounts {
		return nil
	}
	absent := slices.DeleteFunc(r.Accounts(), func(a Account) bool { return r.Find(a.Name) != nil })
	if len(absent) == 0 {
		return nil
	}
	oldest := slices.MinFunc(absent, func(a, b Account) int { return a.Since.Compare(b.Since) })
	return records.Update(ctx, r.store, accountPrefix+oldest.Name, func(*Account) (*Account, error) { return nil, nil })
}
