package extents

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"iter"
	"math"
	"slices"
	"sort"
)

// Run is the numbers from Start up to End.
type Run struct{ Start, End uint32 }

// Runs is a set of extents or slots. Its runs ascend and do not touch. No
// method changes its receiver.
type Runs []Run

// Span is the set from start up to end.
func Span(start, end uint32) Runs {
	if start >= end {
		return nil
	}
	return Runs{{start, end}}
}

// Of is the set of some numbers.
func Of(numbers ...uint32) (set Runs) {
	for _, n := range slices.Sorted(slices.Values(numbers)) {
		set = set.extended(Run{n, n + 1})
	}
	return set
}

// extended adds, in place, a run that begins no sooner than the last.
func (s Runs) extended(r Run) Runs {
	if last := len(s) - 1; last >= 0 && r.Start <= s[last].End {
		s[last].End = max(s[last].End, r.End)
		return s
	}
	return append(s, r)
}

// Count is the size of the set.
func (s Runs) Count() (n int) {
	for _, r := range s {
		n += int(r.End - r.Start)
	}
	return n
}

// Has reports whether n is in the set.
func (s Runs) Has(n uint32) bool {
	i := sort.Search(len(s), func(i int) bool { return s[i].End > n })
	return i < len(s) && s[i].Start <= n
}

// All yields the numbers in order.
func (s Runs) All() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, r := range s {
			for n := r.Start; n < r.End; n++ {
				if !yield(n) {
					return
				}
			}
		}
	}
}

// Plus is the union.
func (s Runs) Plus(other Runs) (set Runs) {
	for len(s) > 0 || len(other) > 0 {
		if len(s) == 0 || len(other) > 0 && other[0].Start < s[0].Start {
			s, other = other, s
		}
		set, s = set.extended(s[0]), s[1:]
	}
	return set
}

// Minus is the difference.
func (s Runs) Minus(other Runs) (set Runs) {
	for _, r := range s {
		for len(other) > 0 && other[0].Start < r.End && r.Start < r.End {
			if r.Start < other[0].Start {
				set = append(set, Run{r.Start, other[0].Start})
			}
			if r.Start = max(r.Start, other[0].End); other[0].End <= r.End {
				other = other[1:]
			}
		}
		if r.Start < r.End {
			set = append(set, r)
		}
	}
	return set
}

// Within is the intersection.
func (s Runs) Within(other Runs) Runs { return s.Minus(s.Minus(other)) }

// First is the lowest n numbers, or all if there are fewer.
func (s Runs) First(n int) (set Runs) {
	for _, r := range s {
		if n <= 0 {
			break
		}
		r.End = r.Start + uint32(min(n, int(r.End-r.Start)))
		set, n = append(set, r), n-int(r.End-r.Start)
	}
	return set
}

var errRuns = errors.New("a set of extents is malformed")

// MarshalText gives, in base 64, a varint for each gap and each run.
func (s Runs) MarshalText() ([]byte, error) {
	var packed []byte
	var at uint32
	for _, r := range s {
		packed = binary.AppendUvarint(binary.AppendUvarint(packed, uint64(r.Start-at)), uint64(r.End-r.Start))
		at = r.End
	}
	return base64.RawStdEncoding.AppendEncode(nil, packed), nil
}

// UnmarshalText is the inverse of MarshalText.
func (s *Runs) UnmarshalText(text []byte) error {
	packed, err := base64.RawStdEncoding.AppendDecode(nil, text)
	if err != nil {
		return errRuns
	}
	var set Runs
	for at := uint64(0); len(packed) > 0; {
		var ends [2]uint32
		for i := range ends {
			step, n := binary.Uvarint(packed)
			if n <= 0 || step > math.MaxUint32-at || step == 0 && (i == 1 || at > 0) {
				return errRuns
			}
			packed, at = packed[n:], at+step
			ends[i] = uint32(at)
		}
		set = append(set, Run{ends[0], ends[1]})
	}
	*s = set
	return nil
}

// Holding is some extents and some slots.
type Holding struct {
	Extents Runs `json:"extents,omitempty"`
	Slots   Runs `json:"slots,omitempty"`
}

// Empty reports whether it has neither.
func (h Holding) Empty() bool { return len(h.Extents)+len(h.Slots) == 0 }

// Plus is the union.
func (h Holding) Plus(other Holding) Holding {
	return Holding{h.Extents.Plus(other.Extents), h.Slots.Plus(other.Slots)}
}

// Minus is the difference.
func (h Holding) Minus(other Holding) Holding {
	return Holding{h.Extents.Minus(other.Extents), h.Slots.Minus(other.Slots)}
}

// Within is the intersection.
func (h Holding) Within(other Holding) Holding { return h.Minus(h.Minus(other)) }
