package view

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

const barWidth = 20

// Rates are the bytes read each second from RAM, SSD, peers, volunteers and disk.
type Rates [5]float64

func totals(r api.Reads) [5]uint64 { return [5]uint64{r.RAM, r.SSD, r.Peer, r.Volunteer, r.Disk} }

// Status prints a node's view of the cluster, warnings first. rates may be nil.
func Status(w io.Writer, s api.Status, rates *Rates) {
	quorum := "NO QUORUM"
	if s.Quorum {
		quorum = "leader " + cmp.Or(s.Leader, "unknown")
	}
	line(w, "Node %s, version %s, %s", s.Node, s.Version, quorum)
	for _, warning := range s.Warnings {
		line(w, "WARNING: %s", warning)
	}
	fmt.Fprintln(w)
	reads(w, s, rates)
	fmt.Fprintln(w)
	t := newTable(w)
	t.field("RAM cache", used(s.Cache.MemoryUsed, s.Cache.Memory))
	t.field("SSD cache", when(s.Cache.Disk > 0, used(s.Cache.DiskUsed, s.Cache.Disk)))
	t.field("Volunteers", when(len(s.Bank.Accounts) > 0, bankSummary(s.Bank)))
	t.end()
	fmt.Fprintln(w)
	members(w, s)
	fmt.Fprintln(w)
	Volumes(w, s.Volumes)
}

func used(part, whole int64) string { return text.Bytes(part) + " of " + text.Bytes(whole) + " used" }

func reads(w io.Writer, s api.Status, rates *Rates) {
	bytes := totals(s.Reads)
	latency := [5]float64{0, s.Latency.SSD, s.Latency.Peer, s.Latency.Volunteer, s.Latency.Disk}
	heading := []any{"READS FROM", "TOTAL", "SHARE", "LATENCY"}
	var allBytes, allRates float64
	for i := range bytes {
		allBytes += float64(bytes[i])
	}
	if rates != nil {
		heading = append(heading, "NOW")
		for _, rate := range rates {
			allRates += rate
		}
	}
	t := newTable(w, heading...)
	for i, source := range []string{"RAM", "SSD", "peer", "volunteer", "disk"} {
		row := []any{source, text.Bytes(bytes[i]), percent(float64(bytes[i]) / max(allBytes, 1)), text.Seconds(latency[i])}
		if rates != nil {
			bar := strings.Repeat("#", int(math.Round(barWidth*rates[i]/max(allRates, 1))))
			row = append(row, fmt.Sprintf("%-13s%s", text.Bytes(rates[i])+"/s", bar))
		}
		t.row(row...)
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
