package conformance

import "testing"

func TestJudgeTellsPassesFromSkipsAndFailures(t *testing.T) {
	const (
		passRow = "\n   tests      1      1      1      0        0\n"
		failRow = "\n   tests      1      1      0      1        0\n"
		probe   = "    [SKIPPED] PERSISTENT RESERVE IN is not implemented.\n"
	)
	for _, c := range []struct {
		output, skipped string
		passed          bool
	}{
		{probe + "  Test: Simple ...passed" + probe + passRow, "", true},
		{"  Test: Eject ...    [SKIPPED] Not removable.\npassed" + passRow, "Not removable.", true},
		{"  Test: Simple ...FAILED" + failRow, "", false},
		{"Failed to connect", "", false},
	} {
		if skipped, passed := judge(c.output); skipped != c.skipped || passed != c.passed {
			t.Errorf("%q: got %q, %v", c.output, skipped, passed)
		}
	}
}
