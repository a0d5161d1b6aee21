package raftdb

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// filled has a log of several pages.
func filled(t testing.TB) *DB {
	db, err := Open(filepath.Join(t.TempDir(), "raft.db"), New(nil))
	must(t, err)
	t.Cleanup(db.Close)
	var entries []*raft.Log
	for index := range uint64(12) {
		entries = append(entries, &raft.Log{Index: index + 1, Term: 3, Data: bytes.Repeat([]byte{byte(index)}, 500), AppendedAt: time.Now()})
	}
	must(t, errors.Join(db.StoreLogs(entries), db.DeleteRange(1, 2), db.SetUint64([]byte("CurrentTerm"), 3)))
	return db
}

func TestDamageIsNeverReadAsSomethingElse(t *testing.T) {
	db := filled(t)
	good, err := os.ReadFile(db.path)
	must(t, err)
	check := func(at int, data []byte) {
		c, err := parse(data)
		if err == nil && !maps.EqualFunc(c.tables, db.contents.tables, func(a, b map[string][]byte) bool { return maps.EqualFunc(a, b, bytes.Equal) }) {
			t.Fatalf("damage at byte %d went unnoticed", at)
		}
	}
	for at := range len(bytes.TrimRight(good, "\x00")) {
		// Every bit where a page describes itself, and a sample elsewhere.
		for bit := range 8 {
			if at%os.Getpagesize() < 160 || at%61 == bit {
				good[at] ^= 1 << bit
				check(at, good)
				good[at] ^= 1 << bit
			}
		}
		if at%97 == 0 {
			check(at, good[:at])
		}
	}
}

// Until the cluster switches formats, a node may go back to the first release and return.
func TestTheFirstReleasesStoreSharesTheFile(t *testing.T) {
	db := filled(t)
	db.Close()
	old, err := raftboltdb.NewBoltStore(db.path)
	must(t, err)
	var entry raft.Log
	raftTerm, err := old.GetUint64([]byte("CurrentTerm"))
	if must(t, errors.Join(err, old.GetLog(12, &entry))); raftTerm != 3 || len(entry.Data) != 500 {
		t.Fatalf("Raft term %d, entry %+v", raftTerm, entry)
	}
	if c, err := Read(db.path); err != nil || c.Unchecked {
		t.Fatalf("after it was only opened: %v", err)
	}
	must(t, errors.Join(old.StoreLog(&raft.Log{Index: 13, Data: []byte("old"), AppendedAt: time.Now()}), old.Close()))
	c, err := Read(db.path)
	if must(t, err); !c.Unchecked || string(c.Entries()[10].Data) != "old" {
		t.Fatalf("unchecked %v, %d entries", c.Unchecked, len(c.Entries()))
	}
}

func TestAWriteWaitsOutAFailingDisk(t *testing.T) {
	db := filled(t)
	dir := filepath.Dir(db.path)
	must(t, errors.Join(os.Truncate(db.path, 0), os.RemoveAll(dir)))
	done := make(chan error)
	go func() { done <- db.SetUint64([]byte("CurrentTerm"), 4) }()
	for !errors.Is(db.Stuck(0), os.ErrNotExist) {
		select {
		case err := <-done:
			t.Fatalf("it returned %v with nowhere to write", err)
		case <-time.After(time.Millisecond):
		}
	}
	if raftTerm, _ := db.GetUint64([]byte("CurrentTerm")); raftTerm != 3 {
		t.Fatalf("Raft term %d is visible before it is stored", raftTerm)
	}
	must(t, os.Mkdir(dir, 0o700))
	must(t, <-done)
	if c, err := Read(db.path); err != nil || len(c.Entries()) != 10 || c.Records()["CurrentTerm"][7] != 4 || db.Stuck(0) != nil {
		t.Fatal(err, db.Stuck(0))
	}
}

func FuzzParse(f *testing.F) {
	data, err := os.ReadFile(filled(f).path)
	must(f, err)
	f.Add(data)
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := parse(data); err == nil && len(c.Entries()) != len(c.tables[bucketLogs]) {
			t.Fatal("entries are missing")
		}
	})
}
