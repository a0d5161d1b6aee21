package cluster

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
)

func TestRotateKey(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	old, err := os.ReadFile(nodes[0].config.KeyFile)
	must(t, err)
	key := peer.GenerateKey()
	if err := nodes[0].RotateKey(patient(t), "short"); !errors.Is(err, api.ErrInvalid) {
		t.Fatalf("bad key: %v", err)
	}

	// An earlier rotation got as far as one node using the key.
	for _, n := range nodes {
		must(t, n.keyStep(request{Step: stepAccept, Key: key, RaftTerm: 1 << 30}))
	}
	must(t, nodes[2].keyStep(request{Step: stepUse, Key: key, RaftTerm: 1 << 30}))
	must(t, nodes[2].Close())
	if err := nodes[0].RotateKey(patient(t), key); !errors.Is(err, api.ErrConflict) || !strings.Contains(err.Error(), "node n2") {
		t.Fatalf("rotation with a node down: %v", err)
	}
	nodes[2] = start(t, nodes[2].again())
	settled(t, nodes...)

	wait := contend(t, nodes, 30)
	until(t, "the rotation is done", func() bool { return nodes[1].RotateKey(patient(t), key) == nil })
	wait()
	wantCounter(t, 90, nodes...)
	for _, n := range nodes {
		if text, _ := os.ReadFile(n.config.KeyFile); string(text) != key+"\n" {
			t.Fatalf("the key file of %s was not rewritten", n.config.Name)
		}
	}

	// Configuration management puts the old file back.
	must(t, nodes[1].Close())
	must(t, os.WriteFile(nodes[1].config.KeyFile, old, 0o600))
	nodes[1] = start(t, nodes[1].again())
	settled(t, nodes...)

	start(t, testConfig(t, "stale", string(old), nodes[0].address())).logged(t, "wrong cluster key")
	settled(t, append(nodes, start(t, testConfig(t, "new", key, nodes[0].address())))...)
}

func TestInterruptedRotationsNeverSplitTheCluster(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rings := make([]keyring, 3)
		for i := range rings {
			rings[i].Keys = []peer.Key{{0}}
		}
		for range rapid.IntRange(1, 6).Draw(t, "rotations") {
			key := peer.Key{byte(rapid.IntRange(0, 3).Draw(t, "key"))}
			steps := []keyStep{stepAccept, stepUse, stepRetire}
			for call := range rapid.IntRange(1, 9).Draw(t, "calls") {
				var err error
				if rings[call%3], err = rings[call%3].after(steps[call/3], key); err != nil {
					t.Fatal(err)
				}
				for _, a := range rings {
					for _, b := range rings {
						if !slices.Contains(b.Keys, a.Keys[0]) {
							t.Fatal("one node refuses another")
						}
					}
				}
			}
		}
	})
}

func FuzzParseKey(f *testing.F) {
	key := peer.FormatKey(peer.Key{1, 2, 3})
	for _, text := range []string{key, "\ufeff" + key + "\r\n", "\xff\xfe" + strings.Join(strings.Split(key, ""), "\x00") + "\x00"} {
		if parsed, err := peer.ParseKey(text); err != nil || peer.FormatKey(parsed) != key {
			f.Fatalf("%q: %v", text, err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := peer.ParseKey(text); err == nil {
			if again, err := peer.ParseKey(peer.FormatKey(key)); err != nil || again != key {
				t.Fatalf("no round trip: %v", err)
			}
		}
	})
}
