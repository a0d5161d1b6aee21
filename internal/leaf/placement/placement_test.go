package placement

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var now = time.Unix(1_000_000, 0)

var anyHost = rapid.Custom(func(t *rapid.T) Host {
	h := Host{
		Domain: fmt.Sprint(rapid.IntRange(0, 11).Draw(t, "domain")), Loss: rapid.Float64Range(0.001, 0.6).Draw(t, "loss"),
		Since: now.Add(-time.Duration(rapid.IntRange(0, 9999).Draw(t, "age")) * time.Second), Size: 2000,
		Free: rapid.SampledFrom([]int64{0, 200, 500, 2000, 2000, 2000}).Draw(t, "free"),
	}
	if rapid.Bool().Draw(t, "promised") {
		h.Until = now.Add(time.Duration(rapid.IntRange(-9, 9999).Draw(t, "left")) * time.Second)
	}
	return h
})

func anyRequest(t *rapid.T) Request {
	return Request{
		Level: Level(rapid.IntRange(0, 2).Draw(t, "level")), Order: Order(rapid.IntRange(0, 3).Draw(t, "order")),
		Now: now, Bytes: 840, Units: rapid.SampledFrom([]int{1, 3, 840}).Draw(t, "units"),
	}
}

func alike(count int, loss float64) (hosts []Host) {
	for i := range count {
		hosts = append(hosts, Host{Domain: fmt.Sprint(i), Loss: loss, Since: now, Size: 1000, Free: 1000})
	}
	return hosts
}

func chosen(hosts []Host, indexes []int) (list []Host) {
	for _, i := range indexes {
		list = append(list, hosts[i])
	}
	return list
}

// survival goes through every way that the hosts can fail.
func survival(hosts []Host, k int) (sum float64) {
	for alive := range uint(1) << len(hosts) {
		chance := 1.0
		for i, h := range hosts {
			chance *= [2]float64{h.Loss, 1 - h.Loss}[alive>>i&1]
		}
		if bits.OnesCount(alive) >= k {
			sum += chance
		}
	}
	return sum
}

func domains(hosts []Host) int {
	seen := map[string]bool{}
	for _, h := range hosts {
		seen[h.Domain] = true
	}
	return len(seen)
}

func TestAPlanIsWhatItClaims(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hosts, r := rapid.SliceOfN(anyHost, 0, 20).Draw(t, "hosts"), anyRequest(t)
		code := Plan(hosts, r)
		roomy := slices.DeleteFunc(slices.Clone(hosts), func(h Host) bool { return h.Free < r.Bytes })
		if code.K == 0 {
			if len(roomy) > 0 {
				t.Fatal("no code, though a host has room")
			}
			return
		}
		used := chosen(hosts, code.Hosts)
		switch want := survival(used, code.K); {
		case domains(used) != len(used):
			t.Fatalf("two shards share a domain: %+v", used)
		case slices.ContainsFunc(used, func(h Host) bool { return h.Free < r.shardBytes(code.K) }):
			t.Fatalf("a host lacks room: %+v", used)
		case code.K > r.Units || len(used) > MaxShards || code.Parity() < min(1, domains(roomy)-1):
			t.Fatalf("a bad shape: %+v", code)
		case math.Abs(want-code.Survival) > 1e-9 || code.Met != (code.Survival >= r.Level.Target()):
			t.Fatalf("%+v, but the survival is %v", code, want)
		}
	})
}

func TestNoCheaperCodeMeetsTheLevel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hosts := alike(rapid.IntRange(2, 11).Draw(t, "count"), 0)
		for i := range hosts {
			hosts[i].Loss = 0.01 + float64(i)*rapid.Float64Range(0.03, 0.031).Draw(t, "loss")
		}
		r := Request{Level: anyRequest(t).Level, Order: Reliable, Now: now, Bytes: 840, Units: 840}
		code := Plan(hosts, r)
		for k := 1; k <= MaxData; k++ {
			for n := k + 1; n <= min(len(hosts), k+maxParity); n++ {
				if survival(hosts[:n], k) >= r.Level.Target() && (!code.Met || n*code.K < len(code.Hosts)*k) {
					t.Fatalf("%d of %d beats %+v", k, n, code)
				}
			}
		}
	})
}

func TestTheCodesThatTheDocsGive(t *testing.T) {
	newcomer := LossRate(0, 0)
	for _, c := range []struct {
		hosts int
		loss  float64
		level Level
		want  string
	}{
		{2, newcomer, High, "1+1 false"}, {3, newcomer, High, "1+2 true"}, {5, newcomer, High, "2+3 true"}, {10, newcomer, High, "5+5 true"},
		{2, newcomer, Medium, "1+1 true"}, {5, newcomer, Medium, "3+2 true"}, {10, newcomer, Medium, "6+3 true"},
		{2, 0.05, High, "1+1 true"}, {5, 0.05, High, "2+1 true"}, {10, 0.05, High, "7+2 true"},
		{10, 0.05, Medium, "8+2 true"}, {10, 0.05, Low, "8+2 true"},
		{1, newcomer, Low, "1+0 true"}, {5, newcomer, Low, "3+1 true"}, {10, newcomer, Low, "8+2 true"},
	} {
		code := Plan(alike(c.hosts, c.loss), Request{Level: c.level, Now: now, Bytes: 840, Units: 840})
		if got := fmt.Sprintf("%d+%d %v", code.K, code.Parity(), code.Met); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestEachOrderHasItsFavourite(t *testing.T) {
	hosts := alike(4, 0.1)
	for i := range hosts {
		hosts[i].Since, hosts[i].Until = now.Add(-time.Hour), now.Add(time.Hour)
	}
	hosts[Newest].Since = now
	hosts[Longest].Until, hosts[Longest].Loss = now.Add(3*time.Hour), 0.3
	hosts[Reliable].Until, hosts[Reliable].Loss = now.Add(time.Minute), 0.01
	hosts[Balanced].Until, hosts[Balanced].Loss = now.Add(2*time.Hour), 0.02
	for order := range Order(len(orderNames)) {
		parsed, err := ParseOrder(order.String())
		if first := rank(hosts, parsed, now)[0]; first != int(order) || err != nil {
			t.Errorf("%v takes host %d first: %v", order, first, err)
		}
	}
}

func TestMendingKeepsDomainsApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hosts, r := rapid.SliceOfN(anyHost, 2, 20).Draw(t, "hosts"), anyRequest(t)
		code := Plan(hosts, r)
		if code.K == 0 || code.Parity() == 0 {
			return
		}
		gaps := rapid.IntRange(1, code.Parity()).Draw(t, "gaps")
		var left []Host
		for i, h := range hosts {
			if !slices.Contains(code.Hosts[:gaps], i) {
				left = append(left, h)
			}
		}
		kept := chosen(hosts, code.Hosts[gaps:])
		remedy := Mend(left, r, code.K, kept, gaps)
		after := append(kept, chosen(left, remedy.Spares)...)
		if len(remedy.Spares) > gaps || domains(after) != len(after) || remedy.Met && survival(after, code.K) < r.Level.Target()-1e-9 {
			t.Fatalf("%+v gives %+v", remedy, after)
		}
		if !remedy.Met && !remedy.Recode && Plan(left, r).Survival > survival(after, code.K)+2*margin && Plan(left, r).Met {
			t.Fatalf("%+v leaves it below a level that can be met", remedy)
		}
	})
}
