// Package view lays out a node's answers for a terminal. Whatever it prints
// passes through text.Safe, since initiators and users choose much of it.
package view

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/cardd/cardd/internal/leaf/text"
)

type table struct{ out *tabwriter.Writer }

func newTable(w io.Writer, heading ...any) table {
	t := table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	if len(heading) > 0 {
		t.row(heading...)
	}
	return t
}

func (t table) row(cells ...any) {
	words := make([]string, len(cells))
	for i, cell := range cells {
		if words[i] = text.Safe(fmt.Sprint(cell)); words[i] == "" {
			words[i] = "-"
		}
	}
	fmt.Fprintln(t.out, strings.Join(words, "\t"))
}

// field adds a row for a value that is set.
func (t table) field(name, value string) {
	if value != "" {
		t.row(name+":", value)
	}
}

// end leaves a failed write for the caller's own flush to report.
func (t table) end() { _ = t.out.Flush() }

func line(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, text.Safe(fmt.Sprintf(format, args...)))
}

// note prints a line, unless it is empty.
func note(w io.Writer, words string) {
	if words != "" {
		line(w, "%s", words)
	}
}

func when(condition bool, word string) string {
	if condition {
		return word
	}
	return ""
}

// join lists the words that are not empty.
func join(words ...string) string {
	var kept []string
	for _, word := range words {
		if word != "" {
			kept = append(kept, word)
		}
	}
	return strings.Join(kept, ", ")
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }
