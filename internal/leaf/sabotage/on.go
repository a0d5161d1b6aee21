//go:build cardd_sabotage

package sabotage

// rule is set by the linker; see testenv.Sabotaged.
var rule string

// These are described beside their constant forms.
var (
	NoFence        = rule == "fence"
	NoVersionCheck = rule == "versions"
	NoRecall       = rule == "recall"
	NoSeal         = rule == "seal"
	NoSync         = rule == "sync"
	NoLifeline     = rule == "lifeline"
	NoRefusal      = rule == "refusal"
)
