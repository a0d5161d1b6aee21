package operator

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"go.yaml.in/yaml/v3"

	"github.com/cardd/cardd/tests/internal/rig"
)

func TestMetrics(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, rig.M{"name": "payroll", "size": "8MiB"}).Nodes[0]
	rig.Expect(t, n.Login("payroll"), make([]byte, mib), 0)
	scrape, err := n.Get("/metrics")
	rig.Must(t, err)
	if problems, err := promlint.New(bytes.NewReader(scrape)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("against Prometheus's conventions: %v %v", err, problems)
	}
	if bytes.Contains(scrape, []byte("payroll")) || bytes.Contains(scrape, []byte("iqn.")) {
		t.Error("a label grows with the volumes or the initiators")
	}
	for name, want := range map[string]float64{"cardd_read_bytes_total": mib, "cardd_iscsi_sessions": 1, "cardd_ready": 1, "cardd_volumes_open": 1} {
		if got := n.Metric(name); got != want {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}

	var alerts struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	rig.Must(t, yaml.Unmarshal([]byte(source(t, "conf/alerts.yaml")), &alerts))
	rig.Must(t, json.Unmarshal([]byte(source(t, "conf/dashboard.json")), &dashboard))
	if len(alerts.Groups[0].Rules) == 0 || len(dashboard.Panels) == 0 {
		t.Fatal("there are no rules or no panels")
	}
	manual := source(t, "docs/monitoring.md")
	selector := regexp.MustCompile(`\b((?:cardd|process|go)_[a-z_]+)(\{.*?\})?`)
	label := regexp.MustCompile(`\w+="\w+"`)
	for _, text := range []string{source(t, "conf/alerts.yaml"), strings.ReplaceAll(source(t, "conf/dashboard.json"), `\"`, `"`), manual} {
		for _, match := range selector.FindAllStringSubmatch(text, -1) {
			if !regexp.MustCompile(`(?m)^` + match[1] + `[{ ].*` + label.FindString(match[2])).Match(scrape) {
				t.Errorf("a node has no %s", match[0])
			}
		}
	}
	for _, family := range regexp.MustCompile(`# TYPE (cardd_\w+)`).FindAllSubmatch(scrape, -1) {
		if !strings.Contains(manual, "`"+string(family[1])+"`") {
			t.Errorf("docs/monitoring.md lacks %s", family[1])
		}
	}
}
