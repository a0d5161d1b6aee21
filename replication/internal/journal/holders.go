package journal

import (
	"cmp"
	"context"
	"hash/maphash"
	"maps"
	"slices"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// copies is how many holders a log has besides its owner, if there are that many.
const copies = 2

// ranked lists the candidates that have not failed: nodes before volunteers, in an order that spreads volumes evenly.
func (k *Keeper) ranked(volume string) []Holder {
	rank := func(h Holder) uint64 {
		n := maphash.Comparable(k.seed, [2]string{volume, h.Name}) >> 1
		if h.Volunteer {
			n |= 1 << 63
		}
		return n
	}
	candidates := slices.DeleteFunc(k.Hosts.Candidates(), func(h Holder) bool { return h.Domain == k.Self.Domain || k.failure(h) != nil })
	slices.SortFunc(candidates, func(a, b Holder) int { return cmp.Compare(rank(a), rank(b)) })
	return candidates
}

func sharesDomain(holders []Holder, h Holder) bool {
	return slices.ContainsFunc(holders, func(other Holder) bool { return other.Domain == h.Domain })
}

func isVolunteer(h Holder) bool { return h.Volunteer }

// choose picks the holders of a new log, each in a failure domain of its own,
// with this node last. It also says what a flush of that log can wait for.
func (k *Keeper) choose(volume string, mode core.Mode, footing core.Footing) (_ []Holder, flush core.Mode) {
	var others []Holder
	for _, h := range k.ranked(volume) {
		if len(others) < copies && !sharesDomain(others, h) {
			others = append(others, h)
		}
	}
	nodes, older, sound := slices.DeleteFunc(slices.Clone(others), isVolunteer), k.Hosts.Older(), k.failure(k.Self) == nil
	alone := k.Hosts.Alone()
	switch {
	case older && footing != core.Bare, !sound && (footing != core.Bridging || len(nodes) == 0):
		return nil, mode
	case mode == core.ToJournal && k.Durable && !older && (len(nodes) > 0 || alone):
		others = nodes
	case footing == core.Bridging:
		if others = nodes; len(nodes) == 0 && mode != core.ToDisk {
			mode = core.ToJournal
		}
	case len(others) == 0, footing == core.Stacked && len(nodes) < len(others):
		return nil, mode
	case mode == core.ToJournal:
		mode = core.ToDisk
	}
	if !k.Durable && mode == core.ToJournal {
		mode = core.ToDisk
	}
	if sound {
		others = append(others, k.Self)
	}
	return others, mode
}

// spares lists the nodes that should get a copy of a log that only sound have. Those with part of one come first.
func (k *Keeper) spares(volume string, r *core.Record, sound []Holder) (spares []Holder) {
	if r.Indexing != core.NodesIndex {
		return nil
	}
	if !slices.Contains(sound, k.Self) && k.failure(k.Self) == nil {
		spares = append(spares, k.Self)
	}
	present, _ := k.present(sound)
	if len(present) >= copies {
		return spares
	}
	ranked := slices.DeleteFunc(k.ranked(volume), func(h Holder) bool { return h.Volunteer || sharesDomain(present, h) })
	for _, listed := range []bool{true, false} {
		for _, h := range ranked {
			if slices.Contains(r.Holders, h) == listed {
				spares = append(spares, h)
			}
		}
	}
	return spares
}

// needed lists the other holders that a log cannot do without yet: all, until this node and every spare has a copy.
func (k *Keeper) needed(volume string, r *core.Record, sound []Holder) []Holder {
	if !slices.Contains(sound, k.Self) || len(k.spares(volume, r, sound)) > 0 {
		return k.others(sound)
	}
	present, _ := k.present(sound)
	return present
}

func (k *Keeper) others(holders []Holder) []Holder {
	return slices.DeleteFunc(slices.Clone(holders), func(h Holder) bool { return k.isSelf(h) })
}

// isSelf goes by name, since a node's domain may have changed since a record was made.
func (k *Keeper) isSelf(h Holder) bool { return !h.Volunteer && h.Name == k.Self.Name }

// present returns the holders, this node aside, that are still candidates, and whether that is all.
func (k *Keeper) present(holders []Holder) (_ []Holder, all bool) {
	others := k.others(holders)
	if len(others) == 0 { // as in the status of every volume that writes through
		return nil, true
	}
	candidates, count := k.Hosts.Candidates(), len(others)
	others = slices.DeleteFunc(others, func(h Holder) bool { return !slices.Contains(candidates, h) })
	return others, len(others) == count
}

// whyNoHolders explains an empty choice.
func (k *Keeper) whyNoHolders() string {
	for _, h := range slices.Insert(k.Hosts.Candidates(), 0, k.Self) {
		if err := k.failure(h); err != nil {
			return err.Error()
		}
	}
	if k.Hosts.Alone() {
		return "no holder for the journal: it needs another node, or a proven volunteer, in another failure domain; with `flush: journal` a node alone keeps it itself"
	}
	return "no holder for the journal: it needs another node, or a proven volunteer, in another failure domain"
}

func (k *Keeper) failure(h Holder) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.shunned[h]
}

func (k *Keeper) shun(h Holder, why error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.shunned[h] = why
}

// Probe asks the holders that failed whether they are back.
func (k *Keeper) Probe(ctx context.Context) {
	k.mu.Lock()
	shunned := slices.Collect(maps.Keys(k.shunned))
	k.mu.Unlock()
	candidates := k.Hosts.Candidates()
	for i, a := range k.tell(ctx, k.timing.Holder, shunned, shelf.Request{Op: shelf.Ping}) {
		if a.err == nil || shunned[i] != k.Self && !slices.Contains(candidates, shunned[i]) {
			k.mu.Lock()
			delete(k.shunned, shunned[i])
			k.mu.Unlock()
		}
	}
}
