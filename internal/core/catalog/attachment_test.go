package catalog

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/conf"
)

func exclusiveVolume() *Tx {
	tx := Begin(Empty())
	for _, name := range []string{"a", "b", "c"} {
		tx.PutNode(Node{Name: name, Live: true, Epoch: 1})
	}
	tx.PutVolume(Volume{Name: "db", ID: "1", Settings: conf.Settings{Attach: "exclusive"}})
	return tx
}

func TestOnlyALogoutOrAnEvictionFreesAVolume(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tx, present, want := exclusiveVolume(), map[string][]string{}, ""
		nodes, initiators := rapid.SampledFrom([]string{"a", "b", "c"}), rapid.SampledFrom([]string{"x", "y"})
		var evicted []string
		t.Repeat(map[string]func(*rapid.T){
			"log in": func(t *rapid.T) {
				node, initiator := nodes.Draw(t, "node"), initiators.Draw(t, "initiator")
				tx.Attend(tx.Volumes["db"], Attendance{Node: node, Present: append(slices.Clone(present[node]), initiator)})
				if (want == "" || want == initiator) && !slices.Contains(evicted, initiator) {
					want, present[node] = initiator, append(present[node], initiator)
				}
			},
			"end a session": func(t *rapid.T) {
				here := Attendance{Node: nodes.Draw(t, "node")}
				if len(present[here.Node]) == 0 {
					return
				}
				here.Present = present[here.Node][1:]
				if present[here.Node] = here.Present; len(here.Present) == 0 && rapid.Bool().Draw(t, "logout") {
					if here.Done = want; len(present["a"])+len(present["b"])+len(present["c"]) == 0 {
						want = ""
					}
				}
				tx.Attend(tx.Volumes["db"], here)
			},
			"crash a node": func(t *rapid.T) {
				node := tx.Nodes[nodes.Draw(t, "node")]
				node.Epoch++
				tx.PutNode(node)
				delete(present, node.Name)
			},
			"evict": func(t *rapid.T) {
				if err := tx.Evict(tx.Volumes["db"], want); err != nil {
					t.Fatal(err)
				}
				tx.Attend(tx.Volumes["db"], Attendance{Node: "a", Present: []string{"x", "y"}, Done: want})
				if v := tx.Volumes["db"]; want != "" && (v.Serves("x") || v.Serves("y")) {
					t.Fatal("the volume serves during an eviction")
				}
				holder := tx.Volumes["db"].Attachment.Holder
				_ = tx.Evict(tx.Volumes["db"], holder)
				tx.FinishEviction(tx.Volumes["db"], holder)
				evicted, want = append(evicted, holder), ""
				clear(present)
			},
			"admit": func(t *rapid.T) {
				initiator := initiators.Draw(t, "initiator")
				tx.Readmit(tx.Volumes["db"], initiator)
				evicted = slices.DeleteFunc(evicted, func(e string) bool { return e == initiator })
			},
			"": func(t *rapid.T) {
				if v := tx.Volumes["db"]; v.Serves("x") != (want == "x") || v.Serves("y") != (want == "y") {
					t.Fatalf("got %+v, want %q served", v.Attachment, want)
				}
			},
		})
	})
}

func TestNoEvictionIsForgottenForAnother(t *testing.T) {
	tx := exclusiveVolume()
	for i := range maxEvicted + 1 {
		if err := tx.Evict(tx.Volumes["db"], fmt.Sprint(i)); (err != nil) != (i == maxEvicted) {
			t.Fatalf("eviction %d: %v", i, err)
		}
	}
	if v := tx.Volumes["db"]; v.Refusal("0") == nil {
		t.Error("the first initiator may log in again")
	}
}
