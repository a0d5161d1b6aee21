package manage

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/leaf/label"
)

// visible is the catalog in which a caller's names are looked up: first, again inside
// a transaction, and again on the node that does the work. What lies outside the
// caller's scope is then not found, exactly as if it did not exist.
func visible(ctx context.Context, state *catalog.State) *catalog.State {
	return state.Within(api.CallerOf(ctx).Scope)
}

func scoped(ctx context.Context) bool { return len(api.CallerOf(ctx).Scope) > 0 }

// asNode is for clearing up after a request, which goes on when its caller has left or lost its token.
func asNode(ctx context.Context) context.Context {
	return api.WithCaller(context.WithoutCancel(ctx), api.Caller{})
}

// withScope adds the caller's scope to the labels of what it makes.
func withScope(ctx context.Context, labels map[string]string) (map[string]string, error) {
	if !scoped(ctx) {
		return labels, nil
	}
	all := maps.Clone(api.CallerOf(ctx).Scope)
	maps.Copy(all, labels)
	if err := label.Check(all); err != nil {
		return nil, api.Errorf(api.ErrInvalid, "with those of the token: %w", err)
	}
	return all, checkInScope(api.CallerOf(ctx), all)
}

func checkInScope(caller api.Caller, labels map[string]string) error {
	if !caller.Sees(labels) {
		return api.Errorf(api.ErrForbidden, "token %s is limited to %s, and cannot change or remove that; leave it as it is", caller.Name, label.Format(caller.Scope))
	}
	return nil
}

// confine keeps a request for a volume within the caller's scope. Storage that it could name has no labels.
func confine(ctx context.Context, request *api.CreateVolume) (err error) {
	if !scoped(ctx) {
		return nil
	}
	if request.Backend != "" || request.DiskNode != "" || request.TakeOver {
		return errScoped(ctx, "name a backend or a disk node, or take one over; leave them out, or use `cardd volume import`")
	}
	// A clone that inherits its labels has the scope from its source.
	if request.From == "" || request.NoLabels || len(request.Labels) > 0 {
		request.NoLabels = request.NoLabels && len(request.Labels) > 0 // that stays a mistake
		request.Labels, err = withScope(ctx, request.Labels)
	}
	return err
}

func errScoped(ctx context.Context, what string) error {
	caller := api.CallerOf(ctx)
	return api.Errorf(api.ErrForbidden, "token %s is limited to %s, so it cannot %s", caller.Name, label.Format(caller.Scope), what)
}

// nameVisible lists, for a message, those of some volumes and snapshots that the caller sees, and says if there are others.
func nameVisible(caller api.Caller, state *catalog.State, names []string) string {
	view := state.Within(caller.Scope)
	shown := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		volume, _, _ := strings.Cut(name, "@")
		return len(view.Namesakes(volume)) < len(state.Namesakes(volume))
	})
	if len(shown) < len(names) {
		shown = append(shown, "volumes outside the token's scope")
	}
	return strings.Join(shown, ", ")
}

// relabel gives backups the labels that their volumes have now. One that has outlived its volume keeps those it was made with.
func relabel(state *catalog.State, backups ...backup.Info) []backup.Info {
	labels := map[string]map[string]string{}
	for v := range state.Records() {
		labels[v.ID] = v.Settings.Labels
	}
	for i, info := range backups {
		if now, known := labels[info.VolumeID]; known {
			backups[i].Settings.Labels = now
		}
	}
	return backups
}
