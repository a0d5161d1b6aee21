// Package bench measures the built cardd with real initiators. Run it with `make bench`.
//
// A missed target is reported, not failed: machines are noisy. Wrong data fails.
package bench

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// rounds is how often each side of a comparison is measured.
const rounds = 3

// A target bounds a figure from below or from above. The zero value bounds nothing.
type target struct {
	words string
	bound float64
	// upper says that the figure must not pass the bound.
	upper bool
}

var noTarget target

func atLeast(bound float64) target { return target{fmt.Sprint(">= ", bound), bound, false} }

func atMost(bound float64) target { return target{fmt.Sprint("<= ", bound), bound, true} }

func (t target) judge(value float64) (verdict string) {
	switch {
	case t == noTarget:
		return ""
	case t.upper && value <= t.bound, !t.upper && value >= t.bound:
		return "met"
	}
	return "**missed**"
}

type row struct{ id, text string }

var rows []row

// report adds a row to the closing table. id is B1 to B12, or a word for the
// other groups; what names the figure and its unit; detail gives the raw numbers.
func report(b *testing.B, id, what string, value float64, goal target, detail string, args ...any) {
	b.Helper()
	verdict := goal.judge(value)
	figure := fmt.Sprintf("%.3g", value)
	if value >= 100 {
		figure = fmt.Sprintf("%.0f", value)
	}
	text := fmt.Sprintf("| %s | %s | %s | %s | %s | %s |", id, what, goal.words, figure, verdict, fmt.Sprintf(detail, args...))
	b.Log(text)
	rows = append(rows, row{id, text})
}

// inTurn measures each side once a round, so that noise hits all alike, and
// returns each side's median.
func inTurn(sides ...func() float64) []float64 {
	samples := make([][]float64, len(sides))
	for range rounds {
		for i, measure := range sides {
			samples[i] = append(samples[i], measure())
		}
	}
	medians := make([]float64, len(sides))
	for i := range sides {
		medians[i] = percentile(samples[i], 50)
	}
	return medians
}

func percentile(samples []float64, percent int) float64 {
	sorted := slices.Sorted(slices.Values(samples))
	return sorted[min(len(sorted)*percent/100, len(sorted)-1)]
}

func TestMain(m *testing.M) {
	code := m.Run()
	if len(rows) > 0 {
		slices.SortStableFunc(rows, func(a, b row) int { return cmp.Or(rank(a.id)-rank(b.id), strings.Compare(a.id, b.id)) })
		fmt.Print("\n| | Figure | Target | Measured | | Detail |\n|---|---|---|---|---|---|\n")
		for _, r := range rows {
			fmt.Println(r.text)
		}
	}
	os.Exit(code)
}

const otherRank = 100

// rank puts B1 to B12 first.
func rank(id string) int {
	if number, err := strconv.Atoi(strings.TrimPrefix(id, "B")); err == nil {
		return number
	}
	return otherRank
}
