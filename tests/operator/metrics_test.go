package operator

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"go.yaml.in/yaml/v3"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// catalogue has the values of each label of each metric in a scrape.
type catalogue map[string]map[string][]string

var matcher = regexp.MustCompile(`(\w+)(=~|!~|!=|=)"(.*?)"`)

func catalogueOf(scrape []byte) catalogue {
	c := catalogue{"up": {"job": {"cardd"}, "instance": {"a"}}}
	for _, sample := range regexp.MustCompile(`(?m)^(\w+)(\{.*\})? `).FindAllStringSubmatch(string(scrape), -1) {
		if c[sample[1]] == nil {
			c[sample[1]] = map[string][]string{"job": {"cardd"}, "instance": {"a"}} // Prometheus adds these
		}
		for _, m := range matcher.FindAllStringSubmatch(sample[2], -1) {
			c[sample[1]][m[1]] = append(c[sample[1]][m[1]], m[3])
		}
	}
	return c
}

// check finds what a query, or the text that shows its result, names and no node has.
func (c catalogue) check(query, text string) (faults []string) {
	var grouped []string
	rest := regexp.MustCompile(`\b(?:by|without|on|ignoring) \((.*?)\)|\[.*?\]|, volume\)$|, instance\)$`).ReplaceAllStringFunc(query, func(part string) string {
		if part[0] != '[' {
			grouped = append(grouped, regexp.MustCompile(`\w+`).FindAllString(part[strings.IndexAny(part, "(,"):], -1)...)
		}
		return ""
	})
	labels := map[string]bool{}
	for _, word := range regexp.MustCompile(`\b([a-z_]\w*)(\{.*?\}| *\()?`).FindAllStringSubmatch(rest, -1) {
		name, metric := word[1], c[word[1]]
		if strings.HasSuffix(word[2], "(") || slices.Contains([]string{"and", "or", "unless"}, name) {
			continue
		}
		if metric == nil {
			faults = append(faults, "no metric "+name)
		}
		for label := range metric {
			labels[label] = true
		}
		for _, m := range matcher.FindAllStringSubmatch(word[2], -1) {
			for value := range strings.SplitSeq(m[3], "|") {
				if !slices.Contains(metric[m[1]], value) && (value != "$"+m[1] || metric[m[1]] == nil) {
					faults = append(faults, fmt.Sprintf("no %s with %s=%s", name, m[1], value))
				}
			}
		}
	}
	if len(labels) == 0 {
		faults = append(faults, "no metric at all")
	}
	for _, shown := range regexp.MustCompile(`\{\{(?: \$labels\.)?(\w+)`).FindAllStringSubmatch(text, -1) {
		if grouped = append(grouped, shown[1]); strings.Contains(query, " by (") && !regexp.MustCompile(` by \([^)]*\b`+shown[1]).MatchString(query) {
			faults = append(faults, "its sum drops the label "+shown[1])
		}
	}
	for _, label := range grouped {
		if !labels[label] {
			faults = append(faults, "no label "+label)
		}
	}
	return faults
}

type query struct{ expr, text string }

func shippedQueries(t *testing.T) (queries []query) {
	t.Helper()
	var alerts struct {
		Groups []struct {
			Rules []struct {
				Expr        string
				Annotations map[string]string
			}
		}
	}
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	rig.Must(t, yaml.Unmarshal([]byte(source(t, "conf/alerts.yaml")), &alerts))
	rig.Must(t, json.Unmarshal([]byte(source(t, "conf/dashboard.json")), &dashboard))
	if len(alerts.Groups[0].Rules) == 0 || len(dashboard.Panels) == 0 {
		t.Fatal("there are no rules or no panels")
	}
	for _, rule := range alerts.Groups[0].Rules {
		queries = append(queries, query{rule.Expr, fmt.Sprint(rule.Annotations)})
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, query{target.Expr, target.LegendFormat})
		}
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			queries = append(queries, query{expr: variable.Query})
		}
	}
	return queries
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, rig.M{"name": "payroll", "size": "8MiB", "iops": 10000}, rig.M{"name": "idle", "size": "8MiB"}).Nodes[0]
	s, data := n.Login("payroll"), rig.Random(1, mib)
	rig.Write(t, s, data, 0)
	rig.Expect(t, s, data, 0)
	var scrape []byte
	testenv.Eventually(t, func() (err error) {
		scrape, err = n.Get("/metrics")
		if series := bytes.Count(scrape, []byte(`volume="idle"`)); err == nil && series != 6 {
			err = fmt.Errorf("an idle volume has %d series", series)
		}
		return err
	})
	if problems, err := promlint.New(bytes.NewReader(scrape)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("against Prometheus's conventions: %v %v", err, problems)
	}
	if regexp.MustCompile(`iqn\.|(?m)^cardd_(?:[^v]|volumes).*payroll`).Match(scrape) {
		t.Error("a label of the node's metrics grows with the volumes or the initiators")
	}
	for name, want := range map[string]float64{
		"cardd_read_bytes_total": mib, "cardd_iscsi_sessions": 1, "cardd_ready": 1, "cardd_volumes_open": 2, "cardd_volume_bytes_total": 2 * mib,
	} {
		if got := n.Metric(name); got != want {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}

	known := catalogueOf(scrape)
	for _, q := range shippedQueries(t) {
		if faults := known.check(q.expr, q.text); faults != nil {
			t.Errorf("%s: %v", q.expr, faults)
		}
	}
	for _, wrong := range []query{
		{expr: `rate(card_ready[5m])`}, {expr: `cardd_ready + cardd_volume_latency_seconds`}, {expr: `cardd_volume_bytes_total{op=~"read|trim"}`},
		{expr: `cardd_ready{volume=~"$volume"}`}, {expr: `sum by (op) (cardd_ready)`}, {expr: `label_values(cardd_ready, volume)`},
		{`cardd_ready`, "{{ $labels.op }}"}, {`sum by (op) (cardd_volume_bytes_total)`, "{{volume}}"},
	} {
		if known.check(wrong.expr, wrong.text) == nil {
			t.Errorf("%v passes the check", wrong)
		}
	}

	manual := source(t, "docs/monitoring.md")
	for _, name := range regexp.MustCompile(`\bcardd_[a-z_]+`).FindAllString(manual, -1) {
		if known[name] == nil && known[name+"_bucket"] == nil {
			t.Errorf("a node has no %s", name)
		}
	}
	for _, family := range regexp.MustCompile(`# TYPE (cardd_\w+)`).FindAllSubmatch(scrape, -1) {
		if !strings.Contains(manual, "`"+string(family[1])+"`") {
			t.Errorf("docs/monitoring.md lacks %s", family[1])
		}
	}
}
