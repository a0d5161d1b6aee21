package banksim

import (
	"slices"
	"strconv"
	"time"

	"github.com/cardd/cardd/internal/leaf/placement"
)

// bufferUnits is the size of a buffer, chosen so that any code divides it evenly.
const bufferUnits = 840

// holding is a deposit during a run.
type holding struct {
	deposit
	host    placement.Host
	stripes []*stripe
	crashed bool
}

// stripe is one written buffer.
type stripe struct {
	level placement.Level
	k     int
	hosts []*holding
	lost  bool
}

// tally is in buffers.
type tally struct {
	moved, traffic float64
	stored, lost   [placement.Levels]int
	overhead       [placement.Levels]float64
	refused, unmet int
}

func (t *tally) add(other tally) {
	t.moved, t.traffic = t.moved+other.moved, t.traffic+other.traffic
	t.refused, t.unmet = t.refused+other.refused, t.unmet+other.unmet
	for level := range placement.Levels {
		t.stored[level] += other.stored[level]
		t.lost[level] += other.lost[level]
		t.overhead[level] += other.overhead[level]
	}
}

type run struct {
	tally
	order placement.Order
	now   int
	open  []*holding
	hosts []placement.Host
}

func instant(slice int) time.Time { return time.Unix(int64(slice), 0) }

// play runs one churn under one order.
func play(e Experiment, c churn, order placement.Order) tally {
	r := &run{order: order}
	var all []*holding
	for _, d := range c.deposits {
		size := d.buffers * bufferUnits
		all = append(all, &holding{deposit: d, host: placement.Host{
			Domain: strconv.Itoa(d.depositor), Loss: d.loss, Since: instant(d.since), Until: instant(d.until), Size: size, Free: size,
		}})
	}
	for writes := c.writes; r.now < e.Slices; r.now++ {
		for _, h := range all {
			switch crashes := h.end < h.until; {
			case r.now == max(0, h.since):
				r.open = append(r.open, h)
			case crashes && r.now == h.end:
				h.crashed = true
				r.close(h)
				r.countLosses(h)
			case crashes && r.now == h.end+e.RepairDelay, !crashes && r.now == h.until-notice:
				r.close(h)
				r.vacate(h)
			}
		}
		for ; len(writes) > 0 && writes[0].at == r.now; writes = writes[1:] {
			r.write(writes[0].level)
		}
	}
	return r.tally
}

func (r *run) close(h *holding) {
	r.open = slices.DeleteFunc(r.open, func(o *holding) bool { return o == h })
}

func (r *run) offers(level placement.Level) ([]placement.Host, placement.Request) {
	r.hosts = r.hosts[:0]
	for _, h := range r.open {
		r.hosts = append(r.hosts, h.host)
	}
	return r.hosts, placement.Request{Level: level, Order: r.order, Now: instant(r.now), Bytes: bufferUnits, Units: bufferUnits}
}

func (r *run) write(level placement.Level) {
	code := placement.Plan(r.offers(level))
	if code.K == 0 {
		r.refused++
		return
	}
	s := &stripe{level: level, k: code.K}
	r.give(s, code.Hosts)
	r.stored[level]++
	r.overhead[level] += float64(len(code.Hosts)) / float64(code.K)
	if !code.Met {
		r.unmet++
	}
}

func (r *run) give(s *stripe, hosts []int) {
	for _, i := range hosts {
		h := r.open[i]
		h.host.Free -= bufferUnits / int64(s.k)
		h.stripes, s.hosts = append(h.stripes, s), append(s.hosts, h)
	}
}

func (r *run) free(s *stripe) {
	for _, h := range s.hosts {
		h.host.Free += bufferUnits / int64(s.k)
	}
	s.hosts = nil
}

func (r *run) countLosses(h *holding) {
	for _, s := range h.stripes {
		r.checkLoss(s)
	}
}

func (r *run) checkLoss(s *stripe) {
	left := 0
	for _, h := range s.hosts {
		if !h.crashed {
			left++
		}
	}
	if left < s.k && !s.lost {
		s.lost = true
		r.lost[s.level]++
		r.free(s)
	}
}

// vacate treats the stripes of a deposit that is leaving, or whose crash is now due for repair.
func (r *run) vacate(h *holding) {
	for _, s := range h.stripes {
		if slices.Contains(s.hosts, h) {
			r.treat(s, h)
		}
	}
	h.stripes = nil
}

// treat fills the gap that from leaves. Other gaps wait for their own turn.
func (r *run) treat(s *stripe, from *holding) {
	s.hosts = slices.DeleteFunc(s.hosts, func(h *holding) bool { return h == from })
	kept := make([]placement.Host, 0, len(s.hosts))
	for _, h := range s.hosts {
		kept = append(kept, h.host)
	}
	hosts, request := r.offers(s.level)
	remedy := placement.Mend(hosts, request, s.k, kept, 1)
	read := 1.0
	if remedy.Recode {
		r.free(s)
		code := placement.Plan(r.offers(s.level))
		s.k, remedy.Spares = max(1, code.K), code.Hosts
	} else if !from.crashed {
		read = 1 / float64(s.k)
	}
	if len(remedy.Spares) > 0 {
		r.give(s, remedy.Spares)
		written := float64(len(remedy.Spares)) / float64(s.k)
		r.moved += written
		r.traffic += written + read
	}
	r.checkLoss(s)
}
