// Package controller is CSI's controller service. All that it knows is in cardd, so it can be killed at any time.
package controller

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"reflect"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"go.uber.org/zap"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/namelock"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// maxRaces is how often a change of settings may lose to another before its caller hears of it.
const maxRaces = 8

// Service has the calls on volumes and snapshots, and on groups of snapshots.
type Service struct {
	csi.UnimplementedControllerServer
	csi.UnimplementedGroupControllerServer

	cardd *client.Failover
	key   func() (claim.Key, error)
	log   *zap.Logger
	// volumes and snapshots are locked by name.
	volumes, snapshots namelock.Table
	backups            backups
}

// New returns a service whose backups run until life ends.
func New(life context.Context, cardd *client.Failover, key func() (claim.Key, error), log *zap.Logger) *Service {
	return &Service{cardd: cardd, key: key, log: log, backups: backups{life: life, jobs: map[claim.Snapshot]*backup{}, turns: make(chan struct{}, backupsAtOnce)}}
}

// ControllerGetCapabilities implements CSI.
func (*Service) ControllerGetCapabilities(context.Context, *csi.ControllerGetCapabilitiesRequest) (*csi.ControllerGetCapabilitiesResponse, error) {
	var all []*csi.ControllerServiceCapability
	for _, kind := range []csi.ControllerServiceCapability_RPC_Type{
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME,
		csi.ControllerServiceCapability_RPC_CLONE_VOLUME,
		csi.ControllerServiceCapability_RPC_EXPAND_VOLUME,
		csi.ControllerServiceCapability_RPC_MODIFY_VOLUME,
		csi.ControllerServiceCapability_RPC_GET_VOLUME,
		csi.ControllerServiceCapability_RPC_LIST_VOLUMES,
		csi.ControllerServiceCapability_RPC_LIST_VOLUMES_PUBLISHED_NODES,
		csi.ControllerServiceCapability_RPC_GET_CAPACITY,
		csi.ControllerServiceCapability_RPC_PUBLISH_UNPUBLISH_VOLUME,
		csi.ControllerServiceCapability_RPC_PUBLISH_READONLY,
		csi.ControllerServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
		csi.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_GET_SNAPSHOT,
		csi.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
		csi.ControllerServiceCapability_RPC_GET_VOLUME_HEALTH,
		csi.ControllerServiceCapability_RPC_LIST_VOLUME_HEALTH,
	} {
		all = append(all, &csi.ControllerServiceCapability{Type: &csi.ControllerServiceCapability_Rpc{Rpc: &csi.ControllerServiceCapability_RPC{Type: kind}}})
	}
	return &csi.ControllerGetCapabilitiesResponse{Capabilities: all}, nil
}

// codeFor has the failures after which nothing has changed. Kubernetes forgets a request that ends with one of them.
var codeFor = map[string]codes.Code{
	"invalid": codes.InvalidArgument, "not_found": codes.NotFound, "exists": codes.AlreadyExists,
	"unauthorized": codes.Unauthenticated, "forbidden": codes.PermissionDenied,
	"attached": codes.FailedPrecondition, "in_use": codes.FailedPrecondition, "upgrade_needed": codes.FailedPrecondition,
	"no_route": codes.FailedPrecondition, "no_method": codes.FailedPrecondition, "conflict": codes.Aborted,
	"quota": codes.ResourceExhausted, "pool_limit": codes.ResourceExhausted, "no_space": codes.ResourceExhausted, "too_large": codes.OutOfRange,
}

// translate gives a failure of the API its status. One of unknown outcome has the caller ask again.
func translate(ctx context.Context, err error) error {
	switch code, known := codeFor[client.CodeOf(err)]; {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return status.Errorf(status.FromContextError(ctx.Err()).Code(), "%v", err)
	case errors.Is(err, client.ErrNoRoute):
		return status.Error(codes.FailedPrecondition, err.Error())
	case known:
		return status.Error(code, err.Error())
	}
	return status.Error(codes.Unavailable, err.Error())
}

func call[T any](ctx context.Context, s *Service, method, path string, body any) (result T, _ error) {
	err := s.cardd.Call(ctx, method, path, body, &result)
	return result, translate(ctx, err)
}

func get[T any](ctx context.Context, s *Service, path string) (T, error) {
	return call[T](ctx, s, http.MethodGet, path, nil)
}

func (s *Service) do(ctx context.Context, method, path string, body any) error {
	return translate(ctx, s.cardd.Call(ctx, method, path, body, nil))
}

func notFound(err error) bool { return status.Code(err) == codes.NotFound }

func unlessGone(err error) error {
	if notFound(err) {
		return nil
	}
	return err
}

func volumePath(name string, more ...string) string {
	return client.Path(append([]string{"volumes", name}, more...)...)
}

func (s *Service) volume(ctx context.Context, id string) (api.Volume, error) {
	if err := claim.Require("a volume ID", id); err != nil {
		return api.Volume{}, err
	}
	if !claim.IsName(id) {
		return api.Volume{}, status.Errorf(codes.NotFound, "there is no volume %.80q; a volume's ID is its name in `cardd volume list`", id)
	}
	return get[api.Volume](ctx, s, volumePath(id))
}

// change gives a volume the settings that decide makes of it, if nobody has changed it meanwhile. Else it decides again.
func (s *Service) change(ctx context.Context, id string, decide func(api.Volume) (conf.Settings, error)) (v api.Volume, err error) {
	for range maxRaces {
		if v, err = s.volume(ctx, id); err != nil {
			return v, err
		}
		var settings conf.Settings
		if settings, err = decide(v); err != nil {
			return v, err
		}
		patch := patchBetween(v.Settings, settings)
		if len(patch) == 0 {
			return v, nil
		}
		if v, err = call[api.Volume](ctx, s, http.MethodPatch, volumePath(id)+"?settings_tag="+url.QueryEscape(v.SettingsTag), patch); status.Code(err) != codes.Aborted {
			break
		}
	}
	return v, err
}

// patchBetween is a JSON merge patch. From is as the API shows it, without secrets.
func patchBetween(from, to conf.Settings) map[string]any {
	fields := func(s conf.Settings) (m map[string]any) {
		data, _ := json.Marshal(s) // plain data
		_ = json.Unmarshal(data, &m)
		return m
	}
	patch := difference(fields(from), fields(to))
	if chap, changed := patch["chap"].(map[string]any); changed && to.CHAP.MutualUser == "" {
		chap["mutual_secret"] = nil
	}
	return patch
}

func difference(from, to map[string]any) map[string]any {
	patch := map[string]any{}
	for key := range from {
		if to[key] == nil {
			patch[key] = nil
		}
	}
	for key, value := range to {
		inner, nested := value.(map[string]any)
		switch old, _ := from[key].(map[string]any); {
		case reflect.DeepEqual(from[key], value):
		case nested:
			patch[key] = difference(old, inner)
		default:
			patch[key] = value
		}
	}
	return patch
}
