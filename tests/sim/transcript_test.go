package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

var update = flag.Bool("update", false, "rewrite the transcripts; read the difference before you commit it")

// In a transcript a line that starts with ">" is a command, and "#" a comment.
// The indented lines are what the cluster did.
func TestTranscripts(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("no transcripts")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			var got strings.Builder
			w := newWorld(1, 3)
			defer w.end()
			w.calm, w.clusters = true, true
			for line := range strings.Lines(string(want)) {
				if !strings.HasPrefix(line, " ") {
					got.WriteString(line)
				}
				if words, ok := strings.CutPrefix(line, ">"); ok {
					w.obey(t, strings.Fields(words))
					w.printHistory(&got, true)
					w.history = nil
				}
			}
			switch {
			case w.violation != nil:
				t.Errorf("%v, in:\n%s", w.violation, &got)
			case *update:
				err = os.WriteFile(path, []byte(got.String()), 0o644)
			case got.String() != string(want):
				err = fmt.Errorf("the transcript has changed to:\n%s", &got)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func (w *world) obey(t *testing.T, words []string) {
	words = append(words, "", "", "")
	settle := 20 * ms
	switch verb, node := words[0], words[1]; verb {
	case "volume":
		w.addVolume("db", words[2], cmp.Or(words[4], "disk"))
		w.startAll()
		w.pass(time.Second)
		w.oracles[0].send(w.hosts[0].process, reading, 0, nil) // which fetches the volume
		w.pass(time.Second)
		w.recording = true
		w.say("admin", "db", "%s owns the volume and %s leads", w.oracles[0].owner().p.name, w.raft.leader.name)
		return
	case "read", "write", "flush":
		block, _ := strconv.Atoi(words[2])
		answered := words[3] == "&"
		w.oracles[0].send(w.host(node).process, map[string]kind{"write": writing, "flush": flushing}[verb], block, func(error) { answered = true })
		if w.run(time.Minute, func() bool { return answered }); words[3] != "&" {
			return
		}
	case "wait":
		settle, _ = time.ParseDuration(node)
	case "move":
		w.oracles[0].move(node, false)
	case "snapshot":
		w.oracles[0].snapshot()
	case "kill":
		w.host(node).process.end("is killed")
	case "power-off":
		w.host(node).cutPower()
	case "stop":
		w.host(node).process.stop(func() {})
	case "start":
		w.host(node).start()
	case "hang":
		w.host(node).hang()
	case "reject":
		w.rejectFor(w.host(node), 3*time.Second)
	case "pause":
		w.host(node).process.pause(3 * time.Second)
	case "unlock":
		w.takeLifelines(w.host(node))
	case "unhang":
		w.host(node).unhang()
	default:
		t.Fatalf("no command %q", verb)
	}
	w.pass(settle)
}
