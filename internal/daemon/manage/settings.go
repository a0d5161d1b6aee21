package manage

import (
	"maps"
	"slices"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// copySettings returns settings that share nothing with the catalog's.
func copySettings(s conf.Settings) conf.Settings {
	s.Allow, s.Schedules, s.Labels = slices.Clone(s.Allow), slices.Clone(s.Schedules), maps.Clone(s.Labels)
	if s.CHAP != nil {
		s.CHAP = new(*s.CHAP)
	}
	return s
}

// checkStorable refuses settings that do not suit a read-only volume, or that an older node would drop.
func checkStorable(state *catalog.State, settings conf.Settings, readOnly bool) error {
	switch {
	case readOnly && len(settings.Schedules) > 0:
		return api.Errorf(api.ErrInvalid, "a read-only volume takes no snapshots; leave its schedules out")
	case readOnly && settings.Attach == "exclusive":
		return api.Errorf(api.ErrInvalid, "a read-only volume cannot be attached exclusively; leave attach out, or set it on a clone")
	case state.Upgraded():
	case len(settings.Schedules) > 0:
		return errUpgrade(api.ErrUnavailable, "schedules cannot be stored")
	case len(settings.Labels) > 0:
		return errUpgrade(api.ErrUnavailable, "labels cannot be stored")
	case settings.Attach != "":
		return errUpgrade(api.ErrUnavailable, "attach cannot be set")
	}
	return nil
}

func errUpgrade(kind error, what string) error {
	return api.Errorf(kind, "%s yet; %w", what, fault.ErrUpgrade)
}
