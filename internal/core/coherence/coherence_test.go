package coherence

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"
)

const blockSize = 4096

func open(n *Node, term uint64, handover []byte) (*Ledger, error) {
	return n.Open([16]byte{1}, term, 1<<30, 0, handover)
}

func writeBlock(l *Ledger, block int64) Written {
	l.BeginWrite(block*blockSize, blockSize)
	return l.EndWrite(block*blockSize, blockSize)
}

func TestOnlyTheLatestCopyMatches(t *testing.T) {
	l, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	old, other, latest := writeBlock(l, 0), writeBlock(l, 1), writeBlock(l, 0)
	if old.Matches(l.Lookup(0)) || !latest.Matches(l.Lookup(0)) || !other.Matches(l.Lookup(1)) {
		t.Errorf("copies %v, %v and %v, lookups %v and %v", old, latest, other, l.Lookup(0), l.Lookup(1))
	}
}

func TestAFillIsKeptOnlyWhereNoWriteOverlappedIt(t *testing.T) {
	l, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	var f Fill
	writeBlock(l, 10)
	l.BeginWrite(12*blockSize-1, 1)
	l.BeginFill(&f, 10, 4)
	l.EndWrite(12*blockSize-1, 1)
	writeBlock(l, 12)
	l.EndFill(&f)
	for block, want := range map[int64][2]bool{10: {true, true}, 11: {false, false}, 12: {true, false}, 13: {true, true}} {
		if got := [2]bool{f.MayUseCopies(block), f.MayKeep(block)}; got != want || f.Stamp.Matches(l.Lookup(block)) != want[1] {
			t.Errorf("block %d: may use copies and keep: %v, want %v", block, got, want)
		}
	}
}

func TestWritesThatOverlapAreNotKept(t *testing.T) {
	l, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	l.BeginWrite(512, 512)
	if writeBlock(l, 0).Keep || !writeBlock(l, 1).Keep || l.EndWrite(512, 512).Keep {
		t.Error("a write that clashed is kept, or one that did not is not")
	}
}

func TestCopiesOutliveATermOnlyThroughItsHandover(t *testing.T) {
	first, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	old, latest := writeBlock(first, 0), writeBlock(first, 0)
	handover := first.Handover()
	next, err := open(NewNode("b", blockSize, 1<<20), 2, handover)
	if err != nil || next.Previous() != "a" || old.Matches(next.Lookup(0)) || !latest.Matches(next.Lookup(0)) {
		t.Errorf("lookup %v after %q, error %v", next.Lookup(0), next.Previous(), err)
	}
	if writeBlock(next, 0); latest.Matches(next.Lookup(0)) || first.BeginWrite(0, 1) {
		t.Error("a copy outlived the next owner's write, or the former owner may write")
	}
	for term, handover := range map[uint64][]byte{2: nil, 3: handover, 4: handover[1:]} {
		cold, err := open(NewNode("b", blockSize, 1<<20), term, handover)
		if latest.Matches(cold.Lookup(0)) || (err == nil) != (handover == nil) || errors.Is(err, ErrDamaged) != (term == 4) {
			t.Errorf("term %d: lookup %v, error %v", term, cold.Lookup(0), err)
		}
	}
}

func TestThereIsNoHandoverBesideAWrite(t *testing.T) {
	l, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	if l.BeginWrite(0, 1); l.Handover() != nil || l.EndWrite(0, 1).Keep {
		t.Error("a write without a version was handed over or kept")
	}
}

func TestTheSameWritesGiveTheSameHandover(t *testing.T) {
	run := func() []byte {
		l, _ := open(NewNode("a", blockSize, 16*pageBytes), 1, nil)
		for i := range int64(1000) {
			writeBlock(l, i*i%5003)
		}
		return l.Handover()
	}
	if !bytes.Equal(run(), run()) {
		t.Error("two runs forgot different pages")
	}
}

// Nodes of two releases hand layers to each other during an upgrade.
func TestTheHandoversFormatStays(t *testing.T) {
	const want = "0101000000000000000000000000000000018180808010028020080161000100020200000000000046ef528f"
	l, _ := open(NewNode("a", blockSize, 1<<20), 1, nil)
	writeBlock(l, 0)
	l.BeginWrite(0, 2*blockSize)
	l.EndWrite(0, 2*blockSize)
	if got := hex.EncodeToString(l.Handover()); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
