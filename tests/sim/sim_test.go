package main

import (
	"bytes"
	"math/bits"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

const testedSeeds = 300

func TestSeeds(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(1000)) // as in main
	var out bytes.Buffer
	total, passed := setup{}.runSeeds(&out, 1, testedSeeds, false)
	if !passed {
		t.Fatal(out.String())
	}
	for i, name := range tallyNames {
		if total[i] == 0 {
			t.Errorf("no seed had any %s", name)
		}
	}
	// Proving, Fetching and Writing are for holders without an index. The journal's own tests have those.
	const unindexed = 3
	for set, members := range map[int]int{
		ownershipStates: int(ownership.Stopped) + 1, journalStates: int(journal.Stopped) + 1,
		replayStates: int(journal.Failed) + 1 - unindexed, faultsInjected: len(faultKinds),
	} {
		if bits.OnesCount64(total[set]) != members {
			t.Errorf("set %d has only the members %b of %d", set-ownershipStates, total[set], members)
		}
	}
}

// A change to the model gives each seed another history, so each of these has a transcript or a unit test too.
func TestSeedsThatFoundBugs(t *testing.T) {
	for seed, bug := range map[uint64]string{
		88:   "a journal's record was committed after its log was freed",
		1645: "a log was pinned at a batch that no holder had synced",
		3127: "a read lease hid a late write to an unsettled layer",
	} {
		if w := (setup{pool: inFiles}).simulate(seed, false); w.violation != nil {
			t.Errorf("seed %d, in which %s: %v", seed, bug, w.violation)
		}
	}
	for seed, bug := range map[uint64]string{
		2077: "a layer entered the catalog after its slot had gone to another",
		2830: "rounds that failed in a full pool left a journal that never drained",
	} {
		if w := (setup{pool: unreserved}).simulate(seed, false); w.violation != nil {
			t.Errorf("seed %d, in which %s: %v", seed, bug, w.violation)
		}
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	digests := map[uint64]bool{}
	for seed := range uint64(12) {
		quiet, first, second := setup{}.simulate(seed, false), setup{}.simulate(seed, true), setup{}.simulate(seed, true)
		if quiet.digest != first.digest || first.digest != second.digest || !slices.Equal(first.history, second.history) {
			t.Errorf("seed %d runs in more than one way", seed)
		}
		if digests[quiet.digest] || quiet.tally[faults] < faultsPerSeed {
			t.Errorf("seed %d has the digest of another, or only %d faults", seed, quiet.tally[faults])
		}
		digests[quiet.digest] = true
	}
}

func TestAMissingRuleIsNoticed(t *testing.T) {
	for _, rule := range []string{"fence", "versions", "recall", "seal", "sync", "lifeline", "refusal"} {
		t.Run(rule, func(t *testing.T) {
			binary := filepath.Join(t.TempDir(), "sim")
			if out, err := exec.Command("go", slices.Concat([]string{"build", "-o", binary}, testenv.Sabotaged(rule), []string{"."})...).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			out, err := exec.Command(binary, "-pool", string(inFiles), "-seeds", "200").Output()
			lines := strings.Split(strings.TrimSpace(string(out)), "\n")
			if err == nil || len(lines) < 10 || !strings.Contains(lines[len(lines)-2], "BROKEN") || !strings.Contains(lines[len(lines)-2], "rule ") {
				t.Fatalf("want a history that ends in a broken rule, got %v:\n%s", err, out)
			}
			t.Log(strings.Join(lines[len(lines)-2:], "\n"))
		})
	}
}

// The seeds are those of TestSeeds, and so are their pools.
func TestAMissingRuleOfTheDeviceIsNoticed(t *testing.T) {
	noticedAs := map[poolRule]string{
		zeroingRule: "shows bytes of", settleRule: "no map durably names", doubtRule: "no map durably names",
		preemptRule: "has landed", freshVictimsRule: "whose lease runs", claimRule: "has landed", graceRule: "was inherited",
		heedRule: "being taken apart", readersRule: "a read on", confirmRule: "a read on", ownersLeaseRule: "a read on", checkNewRule: "was given up",
		shiftRule: "a read on",
	}
	reservationRules := []poolRule{preemptRule, freshVictimsRule, claimRule}
	gc := debug.SetGCPercent(1000)
	t.Cleanup(func() { debug.SetGCPercent(gc) })
	for _, rule := range poolRules {
		t.Run(string(rule), func(t *testing.T) {
			t.Parallel()
			s := setup{without: rule}
			for seed := uint64(1); seed <= testedSeeds; seed++ {
				if kind := s.poolFor(seed); kind == inFiles || kind == unreserved && slices.Contains(reservationRules, rule) {
					continue
				}
				if v := s.simulate(seed, false).violation; v != nil && strings.Contains(v.words, noticedAs[rule]) {
					t.Logf("seed %d: %v", seed, v)
					return
				}
			}
			t.Errorf("no seed breaks a rule with %q", noticedAs[rule])
		})
	}
}
