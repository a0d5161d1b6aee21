package roster

import (
	"math"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/link"
)

// Volunteer is one connection of a volunteer. The cache shards that this node
// gave it last as long as the connection.
type Volunteer struct {
	*link.Link
	Name, Domain, Address string
	Deposit               uint64
	Memory                int64
	Since, Until          time.Time
	// Placed is the memory that this node's cache shards take there.
	Placed atomic.Int64

	roster           *Roster
	tokenID, sponsor string
	report           atomic.Pointer[link.Report]
	loss             atomic.Uint64
	lied             atomic.Bool

	// The roster's lock guards these.
	goneAt           time.Time
	how              ending
	entered, settled bool
}

// Report is what the volunteer last said of its memory.
func (v *Volunteer) Report() link.Report { return *v.report.Load() }

// Loss is its loss rate.
func (v *Volunteer) Loss() float64 { return math.Float64frombits(v.loss.Load()) }

// Readable reports whether its shards can be asked for. V may be nil.
func (v *Volunteer) Readable() bool { return v != nil && !v.Closed() && !v.lied.Load() }

// Sound reports whether its shards can stay. V may be nil.
func (v *Volunteer) Sound() bool { return v.Readable() && !v.report.Load().Leaving }

// Accuse records that it returned wrong bytes. It is not used again.
func (v *Volunteer) Accuse() {
	v.roster.WrongReplies.Add(1)
	if !v.lied.Swap(true) {
		v.roster.log.Warn("a volunteer returned wrong bytes, and has lost its standing", zap.String("volunteer", v.Name))
		v.roster.epoch.Add(1)
	}
}

// Host describes it as a place for lasting shards, or for this node's cache.
func (v *Volunteer) Host(lasting bool) placement.Host {
	r := v.report.Load()
	h := placement.Host{Domain: v.Domain, Loss: v.Loss(), Since: v.Since, Until: v.Until}
	if lasting {
		h.Size, h.Free = r.Limit-r.Lasting, r.Limit-r.Lasting
	} else {
		h.Size, h.Free = r.Share, r.Share-v.Placed.Load()
	}
	return h
}

// judge applies the ledger's view, as it will be once this deposit is entered.
func (v *Volunteer) judge(a Account, now time.Time) {
	a.open(v)
	v.loss.Store(math.Float64bits(a.LossRate(now)))
	if a.Lied && !v.lied.Swap(true) {
		v.roster.epoch.Add(1)
	}
}
