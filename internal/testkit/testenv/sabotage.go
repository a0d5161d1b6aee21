package testenv

// Sabotaged gives the flags of a build that lacks one safety rule: "fence",
// "versions", "recall" or "seal".
func Sabotaged(rule string) []string {
	return []string{"-tags=cardd_sabotage", "-ldflags=-X github.com/cardd/cardd/internal/leaf/sabotage.rule=" + rule}
}
