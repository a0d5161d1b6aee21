package view

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	barWidth = 20
	// maxEffects of a problem and maxBusy volumes keep a status readable.
	maxEffects, maxBusy = 10, 10
)

// Status prints a node's view of the cluster, warnings first.
func Status(w io.Writer, s api.Status) {
	health(w, s, maxEffects)
	overview(w, s)
	fmt.Fprintln(w)
	members(w, s)
	fmt.Fprintln(w)
	Volumes(w, s.Volumes)
	busy := slices.DeleteFunc(slices.Clone(s.Volumes), func(v api.Volume) bool { return v.Activity == api.Activity{} })
	if len(busy) > 0 {
		fmt.Fprintln(w)
		activity(w, Top{Limit: maxBusy}.Pick(busy), Order{}, 0)
	}
	if more := len(busy) - maxBusy; more > 0 {
		line(w, "and %d more that are busy; `cardd top` shows all", more)
	}
	note(w, uncounted(s.Volumes...))
}

// health prints each cause, with so many of its effects under it.
func health(w io.Writer, s api.Status, effects int) {
	quorum := "NO QUORUM"
	if s.Quorum {
		quorum = "leader " + cmp.Or(s.Leader, "unknown")
	}
	line(w, "Node %s, version %s, %s", s.Node, s.Version, quorum)
	if len(s.Problems) == 0 { // an older node has only these
		for _, warning := range s.Warnings {
			line(w, "WARNING: %s", warning)
		}
	}
	seen, more := map[string]int{}, 0
	for _, p := range s.Problems {
		if seen[p.Kind]++; seen[p.Kind] > maxEffects {
			more++
			continue
		}
		line(w, "WARNING: %s", p.Text)
		shown := min(effects, len(p.Effects))
		for _, effect := range p.Effects[:shown] {
			line(w, "  - %s", effect.Text)
		}
		if left := len(p.Effects) - shown; left > 0 && shown > 0 {
			line(w, "  - and %d more", left)
		} else if left > 0 {
			line(w, "  - `cardd status` lists its effects (%d)", left)
		}
	}
	if more > 0 {
		line(w, "WARNING: and %d more like these; `cardd status --json` lists all", more)
	}
}

func overview(w io.Writer, s api.Status) {
	fmt.Fprintln(w)
	reads(w, s)
	fmt.Fprintln(w)
	t := newTable(w)
	t.field("Pool", poolSummary(s.Pool))
	t.field("RAM cache", used(s.Cache.MemoryUsed, s.Cache.Memory))
	t.field("SSD cache", when(s.Cache.Disk > 0, used(s.Cache.DiskUsed, s.Cache.Disk)))
	t.field("Volunteers", when(len(s.Bank.Accounts) > 0, bankSummary(s.Bank)))
	t.end()
}

func used(part, whole int64) string { return text.Bytes(part) + " of " + text.Bytes(whole) + " used" }

// reads prints this node's totals, and the rates of the listed volumes on all nodes.
func reads(w io.Writer, s api.Status) {
	bytes, latencies := sourcesOf(s.Reads), sources{0, s.Latency.SSD, s.Latency.Peer, s.Latency.Volunteer, 0, s.Latency.Disk}
	var rates sources
	for _, v := range s.Volumes {
		for i, rate := range sourcesOf(v.Activity.Sources) {
			rates[i] += rate
		}
	}
	t := newTable(w, "READS FROM", "TOTAL", "SHARE", "LATENCY", "NOW, ON ALL NODES")
	for i, name := range sourceNames {
		bar := strings.Repeat("#", int(math.Round(barWidth*max(0, rates.share(i, i+1)))))
		t.row(name, text.Bytes(bytes[i]), percent(max(0, bytes.share(i, i+1))), latency(latencies[i]),
			strings.TrimSpace(fmt.Sprintf("%-13s%s", bandwidth(rates[i]), bar)))
	}
	t.end()
}

func members(w io.Writer, s api.Status) {
	t := newTable(w, "MEMBER", "ROLE", "STATE", "ADDRESS", "CACHE")
	for _, m := range s.Members {
		leader := m.Role == "node" && m.Name == s.Leader
		t.row(m.Name, join(m.Role, cmp.Or(when(leader, "leader"), when(m.Voter, "voter"))), join(m.State, when(m.Draining, "draining")),
			cmp.Or(m.Portal, m.Address), join(when(m.Memory > 0, text.Bytes(m.Memory)), m.CacheRole))
	}
	t.end()
}

func bankSummary(b api.BankStatus) string {
	return fmt.Sprintf("%s, %d stripes, %d degraded", used(b.Used, b.Capacity), b.Stripes, b.DegradedStripes)
}

// Bank prints the reliability levels and the ledger.
func Bank(w io.Writer, b api.BankStatus) {
	if len(b.Accounts) == 0 {
		line(w, "No volunteers. A machine lends its RAM with `cardd volunteer` and a token from `cardd token`.")
		return
	}
	fmt.Fprintf(w, "%s\n\n", bankSummary(b))
	t := newTable(w, "LEVEL", "STATE", "DATA+PARITY", "SURVIVAL")
	for _, l := range b.Levels {
		t.row(l.Level, cmp.Or(when(l.Met, "met"), "NOT MET"), fmt.Sprintf("%d+%d", l.DataShards, l.ParityShards), percent(l.Survival))
	}
	t.end()
	fmt.Fprintln(w)
	t = newTable(w, "VOLUNTEER", "STATE", "MEMORY", "USED", "UNTIL", "LOSS RATE", "GIB-HOURS", "KEPT", "BROKEN", "WRONG")
	for _, a := range b.Accounts {
		t.row(a.Name, cmp.Or(when(a.Present, "present"), "away"), text.Bytes(a.Memory), text.Bytes(a.Used), text.Time(a.Until),
			percent(a.LossRate), fmt.Sprintf("%.2f", a.ByteHours/(1<<30)), a.PromisesKept, a.PromisesBroken, a.WrongReplies)
	}
	t.end()
}

// Tokens lists the volunteers' tokens.
func Tokens(w io.Writer, tokens []api.Token, now time.Time) {
	t := newTable(w, "ID", "NAME", "STATE", "EXPIRES")
	for _, token := range tokens {
		state := cmp.Or(when(token.Revoked, "revoked"), when(token.Expires.Before(now), "expired"), "valid")
		t.row(token.ID, token.Name, state, text.Time(token.Expires))
	}
	t.end()
}

// Findings prints the doctor's checks, with the failures last, near the prompt.
func Findings(w io.Writer, findings []api.Finding) {
	for _, f := range findings {
		if f.OK {
			line(w, "ok    %s: %s", f.Check, f.Detail)
		}
	}
	for _, f := range findings {
		if !f.OK {
			line(w, "FAIL  %s: %s", f.Check, f.Detail)
			if f.Fix != "" {
				line(w, "      fix: %s", f.Fix)
			}
		}
	}
}
