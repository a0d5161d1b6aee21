package policy

// none caches nothing.
type none struct{ local }

func (none) Name() string { return "none" }
func (none) Reach() Reach { return Nowhere }
