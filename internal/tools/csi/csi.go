// Package csi serves the Container Storage Interface, through which Kubernetes uses cardd.
package csi

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
	"github.com/cardd/cardd/internal/tools/csi/controller"
	"github.com/cardd/cardd/internal/tools/csi/node"
)

const (
	// callsAtOnce is for each connection, and leaves a node of cardd room for its other callers.
	callsAtOnce  = 128
	stopPatience = 20 * time.Second
	leastKey     = 32
)

// Options say what to serve. Without Cardd there is no controller service, and without Node no node service.
type Options struct {
	Endpoint, Version string
	Cardd             *client.Failover
	Node              string
	// KeyFile has the text from which CHAP secrets are derived.
	KeyFile string
	Log     *zap.Logger
}

func (o Options) key() (claim.Key, error) {
	key, err := text.ReadSecret(o.KeyFile)
	if err == nil && len(key) < leastKey {
		err = fmt.Errorf("%s has under %d characters; use what `cardd keygen` prints", o.KeyFile, leastKey)
	}
	return claim.Key(key), err
}

// Serve returns when ctx ends, once the calls that run have ended or had their time.
func Serve(ctx context.Context, o Options) error {
	if _, err := o.key(); err != nil {
		return err
	}
	listener, err := listen(o.Endpoint)
	if err != nil {
		return err
	}
	server := grpc.NewServer(grpc.MaxConcurrentStreams(callsAtOnce), grpc.UnaryInterceptor(logging(o.Log)))
	csi.RegisterIdentityServer(server, identity{version: o.Version})
	if o.Cardd != nil {
		service := controller.New(ctx, o.Cardd, o.key, o.Log)
		csi.RegisterControllerServer(server, service)
		csi.RegisterGroupControllerServer(server, service)
	}
	if o.Node != "" {
		service := node.New(o.Node, o.key, o.Log)
		csi.RegisterNodeServer(server, service)
		go service.Mend(ctx)
	}
	o.Log.Info("serving", zap.String("endpoint", o.Endpoint), zap.String("version", o.Version))
	failed, stopped := make(chan error, 1), make(chan struct{})
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	go func() {
		server.GracefulStop()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(stopPatience):
	}
	return nil
}

// listen replaces the socket that a killed driver has left, and nothing else.
func listen(endpoint string) (net.Listener, error) {
	socket, isUnix := strings.CutPrefix(endpoint, "unix:")
	if socket = strings.TrimPrefix(socket, "//"); !isUnix || socket == "" {
		return nil, fmt.Errorf("the endpoint %q is no Unix socket; write one as in unix:///csi/csi.sock", endpoint)
	}
	if info, err := os.Lstat(socket); err == nil && info.Mode()&fs.ModeSocket != 0 {
		if live, err := net.Dial("unix", socket); err == nil {
			live.Close()
			return nil, fmt.Errorf("another process serves %s; stop that first", socket)
		}
		_ = os.Remove(socket) // Listen tells
	}
	return net.Listen("unix", socket)
}

// logging notes changes and failures, and of a request only what it names: the rest may be secret.
func logging(log *zap.Logger) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		start, method := time.Now(), path.Base(info.FullMethod)
		answer, err := handle(ctx, request)
		if _, has := status.FromError(err); !has {
			code := codes.Internal
			if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
				code = status.FromContextError(err).Code()
			}
			err = status.Error(code, err.Error())
		}
		fields := []zap.Field{zap.String("of", subject(request)), zap.Duration("took", time.Since(start))}
		if err != nil {
			log.Warn(method, append(fields, zap.Error(err))...)
		} else if !strings.Contains(method, "Get") && !strings.Contains(method, "List") && method != "Probe" {
			log.Info(method, fields...)
		}
		return answer, err
	}
}

func subject(request any) string {
	switch r := request.(type) {
	case interface{ GetVolumeId() string }:
		return r.GetVolumeId()
	case interface{ GetName() string }:
		return r.GetName()
	case interface{ GetSnapshotId() string }:
		return r.GetSnapshotId()
	case interface{ GetGroupSnapshotId() string }:
		return r.GetGroupSnapshotId()
	}
	return ""
}

type identity struct {
	csi.UnimplementedIdentityServer
	version string
}

func (i identity) GetPluginInfo(context.Context, *csi.GetPluginInfoRequest) (*csi.GetPluginInfoResponse, error) {
	return &csi.GetPluginInfoResponse{Name: claim.Driver, VendorVersion: i.version}, nil
}

// Probe does not ask cardd: a restart of the driver would not bring that back.
func (identity) Probe(context.Context, *csi.ProbeRequest) (*csi.ProbeResponse, error) {
	return &csi.ProbeResponse{Ready: wrapperspb.Bool(true)}, nil
}

// GetPluginCapabilities is the same for every instance, as CSI asks.
func (identity) GetPluginCapabilities(context.Context, *csi.GetPluginCapabilitiesRequest) (*csi.GetPluginCapabilitiesResponse, error) {
	service := func(kind csi.PluginCapability_Service_Type) *csi.PluginCapability {
		return &csi.PluginCapability{Type: &csi.PluginCapability_Service_{Service: &csi.PluginCapability_Service{Type: kind}}}
	}
	return &csi.GetPluginCapabilitiesResponse{Capabilities: []*csi.PluginCapability{
		service(csi.PluginCapability_Service_CONTROLLER_SERVICE),
		service(csi.PluginCapability_Service_GROUP_CONTROLLER_SERVICE),
		{Type: &csi.PluginCapability_VolumeExpansion_{VolumeExpansion: &csi.PluginCapability_VolumeExpansion{Type: csi.PluginCapability_VolumeExpansion_ONLINE}}},
	}}, nil
}
