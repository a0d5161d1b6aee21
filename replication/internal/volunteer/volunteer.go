// Package volunteer lends a machine's memory to a cluster. It dials every node
// and answers over those connections, so it needs no open port.
package volunteer

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
	"github.com/cardd/cardd/replication/internal/token"
)

const (
	// leaveTime bounds the wait for the nodes to move their data away. The
	// wait ends sooner once nothing has moved for stuckTime.
	leaveTime = 30 * time.Second
	stuckTime = 5 * time.Second
)

// Config is a valid offer.
type Config struct {
	Join         []string
	Token        token.Token
	Name, Domain string
	Memory       int64
	For          time.Duration
	// Source is the local address of connections, or nil.
	Source net.Addr
	// HostMemory is hostmem.Read.
	HostMemory func() (hostmem.Memory, error)
	Log        *zap.Logger
}

// Volunteer is one deposit.
type Volunteer struct {
	Config
	shelf   *shelf.Shelf
	deposit uint64
	since   time.Time
	failed  chan error
	workers sync.WaitGroup

	mu            sync.Mutex
	leaving, gone bool
	admitted      bool
	// sessions are by node; listed is the nodes' addresses as last heard.
	sessions map[string]*session
	listed   link.Nodes
	targets  map[string]*target
}

// New reserves the memory.
func New(c Config) (*Volunteer, error) {
	s, err := shelf.New(c.Memory)
	if err != nil {
		return nil, err
	}
	return &Volunteer{
		Config: c, shelf: s, deposit: max(1, records.NewID()), since: time.Now(), failed: make(chan error, 1),
		sessions: map[string]*session{}, targets: map[string]*target{},
	}, nil
}

// Run lends until ctx or the promised time ends, and then leaves politely.
func (v *Volunteer) Run(ctx context.Context) error {
	links, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	v.workers.Go(func() { v.runUpkeep(links) })
	err := v.lend(ctx)
	if err == nil {
		v.announce(&v.gone)
		v.awaitHangUps()
	}
	hangUp()
	v.workers.Wait()
	return errors.Join(err, v.shelf.Close())
}

func (v *Volunteer) lend(ctx context.Context) error {
	var notice, end <-chan time.Time
	if v.For > 0 {
		notice, end = time.After(v.For-min(leaveTime, v.For/4)), time.After(v.For)
	}
	select {
	case err := <-v.failed:
		return err
	case <-ctx.Done():
	case <-notice:
	}
	v.Log.Info("leaving: the nodes are moving their data away")
	v.shelf.Leave()
	v.announce(&v.leaving)
	v.awaitMigration()
	if end != nil {
		select {
		case <-ctx.Done():
		case <-end:
		}
	}
	return nil
}

// announce sets a flag and tells every node at once.
func (v *Volunteer) announce(flag *bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	*flag = true
	for _, s := range v.sessions {
		select {
		case s.news <- struct{}{}:
		default:
		}
	}
}

func (v *Volunteer) awaitMigration() {
	start, movedAt, before := time.Now(), time.Now(), int64(0)
	for ; len(v.Status().Nodes) > 0; time.Sleep(20 * time.Millisecond) {
		u := v.shelf.Usage(nil)
		if u.Used == 0 {
			return
		}
		// A journal may be waiting for its volume's next owner.
		if u.Used != before || u.Journals > 0 {
			before, movedAt = u.Used, time.Now()
		}
		if time.Since(start) > leaveTime || time.Since(movedAt) > stuckTime {
			v.Log.Warn("leaving with data that the nodes did not move", zap.Int64("bytes", u.Used))
			return
		}
	}
}

// awaitHangUps gives the nodes a moment to hear the last report.
func (v *Volunteer) awaitHangUps() {
	for start := time.Now(); len(v.Status().Nodes) > 0 && time.Since(start) < stuckTime; {
		time.Sleep(5 * time.Millisecond)
	}
}

func (v *Volunteer) runUpkeep(ctx context.Context) {
	for {
		if host, err := v.HostMemory(); err == nil {
			u := v.shelf.Usage(nil)
			if limit := affordable(v.Memory, u, host); limit != u.Limit {
				v.Log.Info("the free memory has changed", zap.Int64("lending", limit))
				v.shelf.SetLimit(limit)
			}
		}
		v.dialMissing(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(link.Beat):
		}
	}
}

// affordable is the limit that leaves the host a tenth of its memory, or 1 GiB
// if that is less. It moves in steps, so that it does not follow every ripple.
func affordable(offered int64, u shelf.Usage, host hostmem.Memory) int64 {
	room := u.Used + host.Available - min(host.Total/10, 1<<30)
	step := min(offered, host.Total) / 32
	switch {
	case room >= offered+step:
		return offered
	case room < u.Limit || room > u.Limit+4*step:
		return max(0, min(offered, room-step))
	}
	return u.Limit
}

// Status is what a volunteer says of itself.
type Status struct {
	Name    string   `json:"name"`
	Nodes   []string `json:"nodes"`
	Memory  int64    `json:"memory"`
	Lending int64    `json:"lending"`
	Used    int64    `json:"used"`
	Leaving bool     `json:"leaving"`
}

// Status describes the deposit now.
func (v *Volunteer) Status() Status {
	u := v.shelf.Usage(nil)
	v.mu.Lock()
	defer v.mu.Unlock()
	status := Status{Name: v.Name, Nodes: []string{}, Memory: v.Memory, Lending: u.Limit, Used: u.Used, Leaving: v.leaving}
	for node, s := range v.sessions {
		if s.admitted {
			status.Nodes = append(status.Nodes, node)
		}
	}
	slices.Sort(status.Nodes)
	return status
}
