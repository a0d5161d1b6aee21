package testenv

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

// MatchC has gcc check that each C expression, after prelude, has the value that the Go code assumes.
func MatchC(t testing.TB, prelude string, values map[string]uintptr) {
	t.Helper()
	Need(t, "gcc")
	var source strings.Builder
	source.WriteString("#include <stddef.h>\n" + prelude + "\n")
	for expression, ours := range values {
		fmt.Fprintf(&source, "_Static_assert((%s) == %d, %q);\n", expression, ours, expression)
	}
	gcc := exec.Command("gcc", "-fsyntax-only", "-x", "c", "-")
	gcc.Stdin = strings.NewReader(source.String())
	if out, err := gcc.CombinedOutput(); err != nil {
		t.Errorf("gcc: %v\n%s", err, out)
	}
}
