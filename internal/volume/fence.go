package volume

import "github.com/cardd/cardd/internal/api"

// checkSettled refuses to share layers that a late write may still change.
func (s *stack) checkSettled(name string) error {
	if len(s.layers) > 1 && s.layers[1].Unsettled {
		return api.Errorf(api.ErrConflict, "volume %s waits for a lost owner's lock on %s; boot that host, or end the wait with `cardd volume flatten %s`",
			name, s.layers[1].Backend, name)
	}
	return nil
}
