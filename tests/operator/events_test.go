package operator

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func historyOf(t *testing.T, n *rig.Node, flags ...string) (events []api.Occurrence) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(n.Cardd(append([]string{"events", "--json"}, flags...)...)), &events))
	return events
}

// awaitEvents waits until the node's history has a line that matches each pattern.
func awaitEvents(t *testing.T, n *rig.Node, patterns ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		lines, err := n.Try("events")
		for _, pattern := range patterns {
			if err == nil && !regexp.MustCompile(pattern).MatchString(lines) {
				err = fmt.Errorf("no event matches %q:\n%s", pattern, lines)
			}
		}
		return err
	})
}

func idsOf(events []api.Occurrence) (ids []string) {
	for _, o := range events {
		ids = append(ids, o.ID)
	}
	return ids
}

// ask sends a request to the admin port, and returns the answer's body.
func ask(t *testing.T, n *rig.Node, token, method, path, body string) string {
	t.Helper()
	request, err := http.NewRequest(method, "http://"+n.Admin+path, strings.NewReader(body))
	rig.Must(t, err)
	request.Close = true
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(token))
	response, err := http.DefaultClient.Do(request)
	rig.Must(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	rig.Must(t, err)
	return string(answer)
}

func TestEventsOutliveTheirNodeAndTheQuorum(t *testing.T) {
	t.Parallel()
	cluster := rig.Start(t, 3, rig.M{"name": "db", "size": "1MiB"})
	a, b, c := cluster.Nodes[0], cluster.Nodes[1], cluster.Nodes[2]
	follower := rig.Spawn(t, filepath.Join(cluster.Dir, "follow.log"), c.Binary, "events", "--follow", "--json", "--config", c.ConfigPath)
	a.Cardd("volume", "move", "db", "b")
	a.Cardd("volume", "move", "db", "a", "--pin")
	a.Cardd("volume", "set", "db", "--iops", "500", "--label", "team=shop")
	b.Config["volumes"] = []rig.M{{"name": "db", "size": "1MiB", "policy": "none"}}
	b.Reload()
	awaitEvents(t, c, `move +a +db +volume db moved from node b to node a`, `PATCH /v1/volumes/db .*"iops":500.* by admin.sock`,
		`volume db was changed {"policy":"none"} by config of node b`, `reload of .*b.yaml`)

	a.Kill()
	awaitEvents(t, c, "took over volume db from node a", "node a has failed")
	b.Kill()
	awaitEvents(t, c, "node c has no quorum")
	c.Stop()
	rig.Must(t, os.Remove(filepath.Join(a.DataDir, "events")))
	cluster.Start()
	awaitEvents(t, a, `"iops":500`, "node c is stopping", "ended: node c has no quorum", "node a is back")

	testenv.Eventually(t, func() error {
		var followed []string
		for line := range strings.Lines(follower.Log()) {
			if o := new(api.Occurrence); json.Unmarshal([]byte(line), o) == nil {
				followed = append(followed, o.ID)
			}
		}
		want := idsOf(historyOf(t, a))
		if !slices.Equal(want, idsOf(historyOf(t, b))) || !slices.Equal(want, idsOf(historyOf(t, c))) {
			return fmt.Errorf("the histories differ")
		}
		if slices.Sort(want); !slices.Equal(want, slices.Sorted(slices.Values(followed))) {
			return fmt.Errorf("followed %q, want %q", followed, want)
		}
		return nil
	})
	follower.Stop()
	if got := historyOf(t, b, "--kind", "change", "--volume", "db", "--label", "team=shop", "--since", "1h", "-n", "1"); len(got) != 1 || got[0].Values["policy"] != "none" {
		t.Errorf("the filters give %+v", got)
	}
	if got := historyOf(t, b, "--until", "1h"); len(got) > 0 {
		t.Errorf("an hour ago there were %+v", got)
	}
	b.Refuses("give some of change,", "events", "--kind", "gossip")
}

func TestATeamSeesTheEventsOfItsOwnVolumes(t *testing.T) {
	t.Parallel()
	store := s3test.Section(s3test.Directory(t))
	n := rig.New(t, 1).Set("backup", store).Start().Nodes[0]
	shop := n.Cardd("access", "create", "shop", "--role", "operator", "--label", "team=shop")
	lab := n.Cardd("access", "create", "lab", "--role", "operator", "--label", "team=lab")
	ask(t, n, shop, "POST", "/v1/volumes", `{"name": "db", "size": "1MiB", "labels": {"team": "shop"}}`)
	n.Cardd("volume", "create", "theirs", "--size", "1MiB", "--label", "team=lab", "--schedule", "every=1s,keep=1,backup")
	n.Cardd("snapshot", "create", "db,theirs", "both")
	ask(t, n, lab, "PATCH", "/v1/volumes/db", `{"iops": 77}`)
	ask(t, n, shop, "DELETE", "/v1/nodes/a", "")
	n.Refuses("db", "volume", "create", "db", "--from", "theirs")
	n.Cardd("volume", "delete", "db", "--yes")
	ask(t, n, lab, "POST", "/v1/volumes", `{"name": "db", "size": "2MiB", "labels": {"team": "lab"}}`)
	awaitEvents(t, n, `snapshot of theirs@auto\S+ by a schedule\n`, `backup of theirs@auto\S+ by a schedule\n`,
		`PATCH /v1/volumes/db .*by lab from \S+ FAILED`, `DELETE /v1/nodes/a by shop from \S+ FAILED \(forbidden\)`)

	var history api.History
	answer := ask(t, n, shop, "GET", "/v1/events", "")
	rig.Must(t, json.Unmarshal([]byte(answer), &history))
	var got []string
	for _, o := range history.Events {
		got = append(got, o.Text)
	}
	if want := []string{"POST /v1/volumes", "POST /v1/snapshots", "POST /v1/volumes", "DELETE /v1/volumes/db"}; !slices.Equal(got, want) || strings.Contains(answer, "theirs") {
		t.Errorf("the team sees %s", answer)
	}
	for _, path := range []string{"/v1/status", "/v1/status?label=team=lab", "/v1/status/backups/theirs"} {
		if answer := ask(t, n, shop, "GET", path, ""); strings.Contains(answer, `"theirs"`) || strings.Contains(answer, "auto-") {
			t.Errorf("%s shows %s", path, answer)
		}
	}

	root := strings.TrimPrefix(fmt.Sprint(store["url"]), "file://")
	rig.Must(t, os.Rename(root, root+".gone"))
	rig.Must(t, os.WriteFile(root, nil, 0o600))
	awaitEvents(t, n, `backup of theirs@auto\S+ by a schedule: FAILED`, `fault +a +theirs +volume theirs: schedule`)
}

func TestEveryChangeIsAnEventWithoutSecrets(t *testing.T) {
	t.Parallel()
	const secret = "hush-hush-hush"
	c := rig.New(t, 1)
	c.Join(1)
	n := c.Start().Nodes[0]
	token, err := os.ReadFile(filepath.Join(n.DataDir, "admin.token"))
	rig.Must(t, err)
	send := func(method, path, body string) string { return ask(t, n, string(token), method, path, body) }

	chap := `"chap": {"user": "vm", "secret": "` + secret + `"}`
	key, volunteers := strings.TrimSpace(n.Cardd("keygen")), strings.TrimSpace(n.Cardd("token"))
	send("POST", "/v1/volumes", `{"name": "db", "size": "1MiB", `+chap+`}`)
	send("PUT", "/v1/key", `{"key": "`+key+`"}`)
	send("DELETE", "/v1/tokens/"+volunteers, "")
	awaitEvents(t, n, `db +POST /v1/volumes {"chap":{"secret":"\(hidden\)","user":"vm"},"name":"db","size":"1MiB"} by admin.token from 127.0.0.1:\d+\n`,
		`PUT /v1/key {"key":"\(hidden\)"} by admin.token from \S+\n`)

	var described struct{ Paths map[string]map[string]any }
	rig.Must(t, json.Unmarshal([]byte(send("GET", "/v1/openapi.json", "")), &described))
	count := func() int { return strings.Count(send("GET", "/v1/events", ""), `"from":"127.`) }
	for pattern, operations := range described.Paths {
		value := secret
		if regexp.MustCompile(`^/v1/(volumes|backups|nodes|quotas)/`).MatchString(pattern) {
			value = "absent"
		}
		path := regexp.MustCompile(`\{.*?\}`).ReplaceAllString(pattern, value)
		for method := range operations {
			if method = strings.ToUpper(method); method == "GET" || method == "PARAMETERS" {
				continue
			}
			bodies, before := []string{"{" + chap + "}\n", `{"key": "` + secret + `"}`, `{"Token": ["` + secret + `"]}`, secret}, count()
			for _, body := range bodies {
				send(method, path, body)
				ask(t, n, "a wrong token", method, path, body)
			}
			if got := count() - before; got != len(bodies) && !regexp.MustCompile(`buffers|hints`).MatchString(path) {
				t.Errorf("%s %s: %d events for %d requests", method, path, got, len(bodies))
			}
		}
	}
	shown := send("GET", "/v1/events", "")
	n.Stop()
	stored, err := os.ReadFile(filepath.Join(n.DataDir, "events"))
	rig.Must(t, err)
	for line := range strings.Lines(shown + string(stored) + n.Log()) {
		for _, hidden := range []string{secret, key, volunteers, strings.TrimSpace(string(token))} {
			if at := strings.Index(line, hidden); at >= 0 {
				t.Errorf("a secret shows: %s", line[max(0, at-200):min(len(line), at+50)])
			}
		}
	}
}

func TestOnlyACrashOfALoneNodeIsATakeover(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, rig.M{"name": "db", "size": "8MiB"}).Nodes[0]
	n.SlowCalls("connect", 500*time.Millisecond) // the volume is back while the node still asks for the last one's sessions
	for _, end := range []func(){func() { n.Stop() }, func() { n.Kill() }} {
		rig.Write(t, n.Login("db"), make([]byte, 4096), 0)
		end()
		n.Start()
	}
	term := n.Volume("db").Term
	awaitEvents(t, n, "took volume db again")
	for _, o := range historyOf(t, n) {
		if o.Kind == api.KindTakeover && fmt.Sprint(o.Values["term"]) != fmt.Sprint(term) {
			t.Errorf("the crash began term %d, but there is %+v", term, o)
		}
	}
}

func TestADownloadOfAKeptSnapshotIsAnEventOfItsTeam(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1)
	n := c.Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "8MiB", "--label", "team=old")
	n.Cardd("snapshot", "create", "db", "payroll")
	n.Cardd("volume", "delete", "db", "--keep-snapshots", "--yes")
	n.Cardd("volume", "create", "db", "--size", "8MiB", "--label", "team=new")
	n.Cardd("volume", "export", "db@payroll", filepath.Join(c.Dir, "copy"), "--local")
	awaitEvents(t, n, "download")
	for team, want := range map[string]bool{"old": true, "new": false} {
		if lines := n.Cardd("events", "--label", "team="+team); strings.Contains(lines, "download") != want {
			t.Errorf("team %s has:\n%s", team, lines)
		}
	}
}
