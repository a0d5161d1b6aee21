package service

import "github.com/cardd/cardd/internal/leaf/systemd"

// notify tells systemd of a change of state. A notice that fails is no reason to stop serving.
func notify(assignments ...string) { _ = systemd.Notify(nil, assignments...) }
