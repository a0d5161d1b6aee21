package events

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

func everything(api.Occurrence) bool { return true }

func loadedLog(node string) *Log {
	l := NewLog(node)
	close(l.loaded)
	return l
}

func all(l *Log) []api.Occurrence {
	history, _ := l.History(context.Background(), "", 0, everything)
	return history.Events
}

func texts(events []api.Occurrence) string {
	var list []string
	for _, o := range events {
		list = append(list, o.Text)
	}
	return strings.Join(list, "|")
}

func fetch(ctx context.Context, to, from *Log) {
	go to.Fetch(ctx, func(ctx context.Context, request []byte) ([]byte, error) { return from.Serve(ctx, "", request, nil) })
}

func TestCopiesConvergeAndAFloodSparesOtherEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b, c := loadedLog("a"), loadedLog("b"), loadedLog("c")
		a.Record(api.Occurrence{Kind: api.KindTakeover, Text: "rare"})
		for i := range 3 * shelfEvents {
			[]*Log{a, c}[i%2].Record(api.Occurrence{Kind: api.KindChange, From: "x", Outcome: "invalid", Text: strings.Repeat("x", i%900)})
		}
		fetch(t.Context(), b, a)
		fetch(t.Context(), a, b)
		fetch(t.Context(), c, b)
		fetch(t.Context(), b, c)
		synctest.Wait()
		if got := all(c); !reflect.DeepEqual(all(a), got) || !reflect.DeepEqual(all(b), got) || len(got) > shelfEvents+1 || !strings.Contains(texts(got), "rare") {
			t.Errorf("the nodes have %d, %d and %d events", len(all(a)), len(all(b)), len(got))
		}
	})
}

func TestACursorGetsALateOldEventOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := loadedLog("a"), loadedLog("b")
		b.Record(api.Occurrence{Text: "old"})
		time.Sleep(time.Second)
		a.Record(api.Occurrence{Text: "new"})
		history, _ := a.History(t.Context(), "", 0, everything)
		fetch(t.Context(), a, b)
		fetch(t.Context(), b, a)
		for _, want := range []string{"old", ""} {
			if history, _ = a.History(t.Context(), history.Cursor, time.Minute, everything); texts(history.Events) != want {
				t.Errorf("got %q, want %q", texts(history.Events), want)
			}
		}
		if texts(all(a)) != "old|new" {
			t.Errorf("the history is %q", texts(all(a)))
		}
	})
}

func TestDamageCostsOnlyItsLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events")
	live := func(texts ...string) *Log {
		l := NewLog("a")
		for _, text := range texts {
			l.Record(api.Occurrence{Text: text})
		}
		ended, end := context.WithCancel(t.Context())
		end()
		f := &file{Log: l, path: path}
		f.load(zap.NewNop())
		close(l.loaded)
		f.keep(ended, zap.NewNop())
		return l
	}
	live("one", "two", "three", "four")
	data, _ := os.ReadFile(path)
	data = bytes.Replace(data[:len(data)-9], []byte("two"), []byte("twa"), 1)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	if live("five"); texts(all(live())) != "one|three|five" {
		t.Errorf("the history is %q", texts(all(live())))
	}
	_ = os.WriteFile(path, []byte("cardd events 2\nlater"), 0o600)
	live("six")
	if kept, _ := os.ReadFile(path + ".unread"); !strings.HasSuffix(string(kept), "later") {
		t.Error("a later release's file was lost")
	}
}

func TestAFlappingFaultSettles(t *testing.T) {
	l, now := loadedLog("a"), time.Now()
	watch := func() *Watch { return l.Watch("a", func(string, api.Occurrence) string { return "over" }) }
	fault := map[string]Condition{"disk": {Occurrence: api.Occurrence{Text: "bad"}}, "brief": {Patience: 2 * time.Second}}
	w := watch()
	for second := range 3600 {
		if now = now.Add(time.Second); second%2 == 0 && second < 3000 {
			w.Observe(now, fault)
		} else {
			w.Observe(now, nil)
		}
	}
	// The next process ends what this one began.
	watch().Observe(now, fault)
	watch().Observe(now, fault)
	watch().Observe(now, nil)
	if got := texts(all(l)); got != "bad|over|bad|over|bad (it comes and goes)|over|bad|over" {
		t.Errorf("the history is %q", got)
	}
}

func TestExactlyOneNodeRecordsAChangeOfOwner(t *testing.T) {
	stateWith := func(o catalog.Ownership) *catalog.State {
		s := catalog.Empty()
		s.Volumes["db"] = catalog.Volume{Name: "db", ID: "1", Ownership: o}
		return s
	}
	var got []string
	for _, node := range []string{"a", "b"} {
		c := NewChanges(node, catalog.Empty(), func(catalog.Volume) bool { return false })
		for _, o := range []catalog.Ownership{
			{Owner: "a", Term: 1}, {Owner: "a", Term: 2, Clean: true}, {Term: 2, Clean: true},
			{Owner: "b", Term: 3, Clean: true}, {Owner: "old", Term: 4}, {Owner: "b", Term: 5},
		} {
			for _, found := range c.Next(stateWith(o), []string{"a", "b"}) {
				got = append(got, fmt.Sprint(node, " ", found.Kind, " ", found.Values["from"], ">", found.Values["to"]))
			}
		}
	}
	if want := "a takeover b>old|b move a>b|b takeover old>b"; strings.Join(got, "|") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzLines(f *testing.F) {
	l := loadedLog("a")
	l.Record(api.Occurrence{Text: "one"})
	f.Add(appendLines([]byte(formatLine), l.arrived), l.arrived[0].encoded)
	f.Fuzz(func(t *testing.T, lines, encoded []byte) {
		l := loadedLog("a")
		_, _ = l.mergeLines(lines)
		_, _ = l.mergeLines(appendLines(nil, []*entry{{encoded: encoded}}))
		again := loadedLog("b")
		if damaged, err := again.mergeLines(appendLines([]byte(formatLine), l.arrived)); damaged > 0 || err != nil || len(all(again)) != len(all(l)) {
			t.Errorf("%d lines are damaged: %v", damaged, err)
		}
	})
}

func TestValuesHideWhatIsNotKnownToBePublic(t *testing.T) {
	var fields map[string]any
	_ = json.Unmarshal([]byte(`{"iops": 5, "CHAP": {"user": "u", "Secret": "hush-hush-1"}, "new": [{"name": "hush-hush-2"}], "hush-hush-3": 1,
		"backend": "nbd://me:hush@host", "labels": {"Team": "shop"}, "allow": null}`), &fields)
	o := api.Occurrence{Error: `"hush-hush-2" is wrong`}
	SetValues(&o, fields)
	const want = `{"allow":null,"backend":"nbd://(hidden)@host","chap":{"secret":"(hidden)","user":"u"},"iops":5,"labels":{"Team":"shop"},"new":"(hidden)"}`
	if got, _ := json.Marshal(o.Values); string(got) != want || o.Error != `"(hidden)" is wrong` {
		t.Errorf("got %s and %s", got, o.Error)
	}
}

func TestNoPartOfAURLsPasswordIsRecorded(t *testing.T) {
	l := loadedLog("a")
	for _, password := range []string{"hush", "a@hush", "a/hush", strings.Repeat("hush", maxText)} {
		url := "nbd://me:" + password + "@host/disk"
		o := api.Occurrence{Error: url + " is not allowed"}
		SetValues(&o, map[string]any{"backend": url})
		l.Record(o)
		l.Record(api.Occurrence{Text: "volume db is offline: " + url + " does not answer"})
	}
	for _, e := range l.arrived {
		if bytes.Contains(e.encoded, []byte("hush")) || !bytes.Contains(e.encoded, []byte("@host/disk")) {
			t.Errorf("recorded %.300s", e.encoded)
		}
	}
}

func TestTheStoredSampleOpens(t *testing.T) {
	data, err := os.ReadFile("../../../tests/fixtures/v2/events")
	if err != nil {
		t.Fatal(err)
	}
	l := loadedLog("a")
	if damaged, err := l.mergeLines(data); damaged > 0 || err != nil {
		t.Fatalf("%d lines are damaged: %v", damaged, err)
	}
	const want = "PATCH /v1/volumes/vm7|node c has failed|node a took over volume db from node c"
	if got := all(l); texts(got) != want || got[0].Values["iops"] != 300.0 || got[0].By != "admin.sock" || got[2].Labels["team"] != "shop" {
		t.Errorf("the history is %+v", got)
	}
	if _, lasts := l.lasting("cluster/")["node c"]; !lasts {
		t.Error("the failure of c has ended")
	}
}
