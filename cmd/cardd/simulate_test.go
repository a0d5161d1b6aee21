package main

import (
	"bytes"
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSimulatePrintsATableAndPlotsIt(t *testing.T) {
	dir := t.TempDir()
	trace, plot := filepath.Join(dir, "<a & b>.lis"), filepath.Join(dir, "plot.svg")
	const text = "0 4096 0 0\n0 4096 0 1\n"
	if err := os.WriteFile(trace, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	simulate := func(svg string) (string, error) {
		var out bytes.Buffer
		root := rootCommand()
		root.SetOut(&out)
		root.SetArgs([]string{"simulate", trace, "--nodes", "1,4", "--memory", "1MiB,4MiB", "--replacement", "lru", "--svg", svg})
		err := root.Execute()
		return strings.Join(strings.Fields(out.String()), " "), err
	}
	table, err := simulate(plot)
	for _, row := range []string{"1 1MiB hscc lru 0.0% 0.0% 100.0% 100.0%", "4 4MiB hscc lru 50.0% 0.0% 50.0% 50.0% 50.0% 50.0%"} {
		if err != nil || !strings.Contains(table, row) {
			t.Fatalf("error %v, or no %q in: %s", err, row, table)
		}
	}
	var svg struct {
		Texts  []string   `xml:"text"`
		Points []struct{} `xml:"circle"`
	}
	encoded, _ := os.ReadFile(plot)
	if err := xml.Unmarshal(encoded, &svg); err != nil || len(svg.Points) != 10 || bytes.Contains(encoded, []byte("NaN")) ||
		!slices.Contains(svg.Texts, "optimum") || !strings.Contains(svg.Texts[0], "<a & b>") {
		t.Errorf("error %v in:\n%s", err, encoded)
	}
	_, err = simulate(trace)
	if kept, _ := os.ReadFile(trace); err == nil || string(kept) != text {
		t.Error("the plot was written over the trace")
	}
}
