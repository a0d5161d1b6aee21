package manage

import (
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// places is where a config lets the API, or an image's header, point.
type places struct {
	Pool string `json:"pool,omitempty"`
	// Dirs and Servers hold a backend that the config names.
	Dirs    []string `json:"dirs,omitempty"`
	Servers []string `json:"servers,omitempty"`
	// Backends are those that the config names. Only they may be devices.
	Backends []string `json:"backends,omitempty"`
	// Private files and directories are the node's own, wherever they lie.
	Private []string `json:"private,omitempty"`
}

func placesOf(c *conf.Config) *places {
	p := &places{Pool: c.Pool, Private: []string{
		c.Path, c.Admin.TokenFile, c.Admin.TLSKey, c.Backup.KeyFile, c.Backup.CredentialsFile, c.Cache.Disk.Path, c.Journal.Path, c.DataDir,
	}}
	if c.Cluster != nil {
		p.Private = append(p.Private, c.Cluster.KeyFile)
	}
	for _, volume := range c.Volumes {
		if chap := volume.CHAP; chap != nil {
			p.Private = append(p.Private, chap.SecretFile, chap.MutualSecretFile)
		}
		if leftToPool(c.Pool, volume) && !filepath.IsAbs(c.Pool) {
			continue
		}
		if server, ok := nbdServer(volume.Backend); ok {
			p.Servers = append(p.Servers, server)
		} else {
			// A device opens no directory. /dev/shm holds files.
			if dir := filepath.Dir(volume.Backend); !within(volume.Backend, "/dev") || within(volume.Backend, "/dev/shm") {
				p.Dirs = append(p.Dirs, dir)
			}
			p.Backends = append(p.Backends, volume.Backend)
		}
	}
	for _, list := range []*[]string{&p.Dirs, &p.Servers, &p.Backends, &p.Private} {
		slices.Sort(*list)
		*list = slices.DeleteFunc(slices.Compact(*list), func(s string) bool { return s == "" })
	}
	return p
}

func nbdServer(location string) (server string, ok bool) {
	parsed, err := url.Parse(location)
	if err != nil || parsed.Scheme != "nbd" {
		return "", false
	}
	return parsed.Host, true
}

// allow checks a file, device or NBD export.
func (p *places) allow(location string) error {
	server, ok := nbdServer(location)
	if !ok {
		return p.allowFile(location)
	}
	if !slices.Contains(p.Servers, server) {
		return api.Errorf(api.ErrInvalid, "%s is not allowed: the config names no backend on that server; declare the volume in the config", location)
	}
	return nil
}

func (p *places) allowFile(path string) error {
	if !filepath.IsAbs(path) || path != filepath.Clean(path) {
		return api.Errorf(api.ErrInvalid, "%q is not allowed: give a plain absolute path", path)
	}
	return stall.Do("the way to "+filepath.Dir(path), pool.Patience, func() error { return p.allowResolved(path, pool.Resolve(path)) })
}

func (p *places) allowResolved(path, real string) error {
	// Other places are resolved only if need be, since one of them may hang.
	among := func(names []string, real string) bool {
		return slices.Contains(names, real) || slices.ContainsFunc(names, func(name string) bool { return pool.Resolve(name) == real })
	}
	switch {
	case pool.IsDevice(real):
		if !slices.Contains(p.Backends, path) && !among(p.Backends, real) {
			return api.Errorf(api.ErrInvalid, "%s is not allowed: it is a device that the config does not name; declare the volume in the config", path)
		}
	case slices.Contains(p.Backends, path), p.Pool != "" && within(real, p.Pool), slices.Contains(p.Dirs, filepath.Dir(real)):
	case (p.Pool == "" || !within(real, pool.Resolve(p.Pool))) && !among(p.Dirs, filepath.Dir(real)):
		return api.Errorf(api.ErrInvalid, "%s is not allowed: it must lie under `pool`, or in a directory that holds a backend named in the config", path)
	}
	if pool.Reserved(real) {
		return api.Errorf(api.ErrInvalid, "%s is not allowed: cardd keeps such names for itself", path)
	}
	if slices.ContainsFunc(p.Private, func(private string) bool { return exposes(real, pool.Resolve(private)) }) {
		return api.Errorf(api.ErrInvalid, "%s is not allowed: it is one of the node's own files", path)
	}
	return nil
}

// exposes reports whether path is private, or one of the node's files in that
// directory. Images may lie in the data directory too.
func exposes(path, private string) bool {
	image := slices.Contains([]string{".img", ".raw", ".qcow2", ".iso"}, filepath.Ext(path))
	return path == private || within(path, private) && !image
}

func within(path, dir string) bool {
	return strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}
