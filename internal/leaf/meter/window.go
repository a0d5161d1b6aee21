package meter

import (
	"time"
)

// SampleInterval is how often a Window wants a sample.
const SampleInterval = time.Second

// samples makes rates cover the last 3 to 4 s.
const samples = 4

// Window turns a Meter's readings into rates. It is not safe for concurrent use.
type Window struct {
	at       [samples]time.Duration // oldest first
	readings [samples]*Reading
}

// NewWindow starts a window on a Meter that is new.
func NewWindow(now time.Duration) (w Window) {
	for i := range w.at {
		w.at[i] = now
	}
	return w
}

// Sample moves the window on.
func (w *Window) Sample(now time.Duration, r *Reading) {
	if last := w.readings[samples-1]; r != nil && last != nil && *r == *last {
		r = last // an idle volume keeps one reading
	}
	copy(w.at[:], w.at[1:])
	copy(w.readings[:], w.readings[1:])
	w.at[samples-1], w.readings[samples-1] = now, r
}

// Figures are a volume's totals and recent rates on one node, or added up, on several.
type Figures struct {
	Ops [Ops]OpFigures `json:"ops"`
	// Sources is in bytes a second.
	Sources [SourceCount]float64 `json:"sources,omitzero"`
}

// OpFigures are the Figures of one kind of command.
type OpFigures struct {
	Commands  uint64        `json:"commands,omitempty"`
	Errors    uint64        `json:"errors,omitempty"`
	Bytes     uint64        `json:"bytes,omitempty"`
	Throttled time.Duration `json:"throttled,omitempty"`

	CommandRate float64 `json:"command_rate,omitempty"`
	ErrorRate   float64 `json:"error_rate,omitempty"`
	ByteRate    float64 `json:"byte_rate,omitempty"`
	// UnderWay and Held are mean numbers of commands.
	UnderWay float64 `json:"under_way,omitempty"`
	Held     float64 `json:"held,omitempty"`
	Spread   Spread  `json:"spread,omitempty"`
}

// Figures compares r, which is newer than every sample, with the oldest. It is nil for nil.
func (w *Window) Figures(now time.Duration, r *Reading) *Figures {
	if r == nil {
		return nil
	}
	then, seconds := w.readings[0], max(now-w.at[0], time.Millisecond).Seconds()
	if then == nil {
		then = new(Reading)
	}
	rate := func(count uint64) float64 { return float64(count) / seconds }
	mean := func(sum time.Duration) float64 { return max(0, sum.Seconds()/seconds) }
	f := new(Figures)
	for op := range r.Ops {
		a, b := &then.Ops[op], &r.Ops[op]
		f.Ops[op] = OpFigures{
			Commands: b.Commands, Errors: b.Errors, Bytes: b.Bytes, Throttled: b.Throttled,
			CommandRate: rate(b.Commands - a.Commands), ErrorRate: rate(b.Errors - a.Errors), ByteRate: rate(b.Bytes - a.Bytes),
			UnderWay: mean(b.Busy - a.Busy), Held: mean(b.Throttled - a.Throttled),
		}
		for i, n := range b.Histogram {
			if n > a.Histogram[i] {
				f.Ops[op].spread(i, rate(n-a.Histogram[i]))
			}
		}
	}
	for source, bytes := range r.Sources {
		f.Sources[source] = rate(bytes - then.Sources[source])
	}
	return f
}

func (f *OpFigures) spread(bucket int, rate float64) {
	if f.Spread == nil {
		f.Spread = Spread{}
	}
	f.Spread[bucket] += rate
}

// Add adds the figures of another node, which may be nil.
func (f *Figures) Add(other *Figures) {
	if other == nil {
		return
	}
	for op := range f.Ops {
		sum, part := &f.Ops[op], &other.Ops[op]
		sum.Commands += part.Commands
		sum.Errors += part.Errors
		sum.Bytes += part.Bytes
		sum.Throttled += part.Throttled
		sum.CommandRate += part.CommandRate
		sum.ErrorRate += part.ErrorRate
		sum.ByteRate += part.ByteRate
		sum.UnderWay += part.UnderWay
		sum.Held += part.Held
		for bucket, rate := range part.Spread {
			sum.spread(bucket, rate)
		}
	}
	for source, rate := range other.Sources {
		f.Sources[source] += rate
	}
}
