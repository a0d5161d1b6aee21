package setup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	// SystemConfig is the config of the packaged service.
	SystemConfig = "/etc/cardd/cardd.yaml"
	serviceUser  = "cardd"
	keyName      = "cluster.key"
)

// Plan is what a person says about a new node. Only Path is required.
type Plan struct {
	Path, Node, Address, Pool, DataDir string
	Join                               []string
	Memory                             conf.Size
}

// Init writes a config and, for a new cluster, a key. It overwrites nothing.
func Init(p Plan) (*conf.Config, error) {
	if err := p.complete(); err != nil {
		return nil, err
	}
	if _, err := os.Lstat(p.Path); err == nil {
		return nil, fmt.Errorf("%s exists, and is left as it is; edit it, or name another file", p.Path)
	}
	key := filepath.Join(filepath.Dir(p.Path), keyName)
	_, noKey := os.Stat(key)
	if errors.Is(noKey, fs.ErrNotExist) && len(p.Join) > 0 {
		return nil, api.Errorf(api.ErrInvalid, "%s does not exist; copy it from a node of the cluster first", key)
	}
	if err := p.validate(); err != nil {
		return nil, err
	}
	err := os.MkdirAll(filepath.Dir(p.Path), 0o755)
	if err == nil && noKey != nil {
		err = writeNew(key, peer.GenerateKey()+"\n", 0o600)
	}
	if err == nil {
		err = p.shareWithService(key)
	}
	if err == nil {
		err = writeNew(p.Path, p.config(), 0o644)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; use sudo, or name a file of your own, as in `cardd init cardd.yaml`", err)
	} else if err != nil {
		return nil, err
	}
	return conf.Read(p.Path)
}

func (p *Plan) complete() (err error) {
	for _, path := range []*string{&p.Path, &p.Pool, &p.DataDir} {
		if err := text.CheckPath(*path); err != nil {
			return api.Errorf(api.ErrInvalid, "%w", err)
		}
		if *path != "" && !strings.HasPrefix(*path, "nbd://") {
			if *path, err = filepath.Abs(*path); err != nil {
				return err
			}
		}
	}
	if p.Node == "" {
		if p.Node, err = os.Hostname(); err != nil {
			return err
		}
	}
	p.Address = cmp.Or(p.Address, firstAddress())
	if ip, err := netip.ParseAddr(p.Address); err != nil || ip.IsUnspecified() {
		return api.Errorf(api.ErrInvalid, "--address %q is not an address of one host; give an IP address with no port, as in 10.0.0.1", p.Address)
	}
	return nil
}

func firstAddress() string {
	addresses, _ := net.InterfaceAddrs()
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			return network.IP.String()
		}
	}
	return "127.0.0.1"
}

// validate reads the config from a scratch file, so that a bad flag leaves nothing behind.
func (p Plan) validate() error {
	dir, err := os.MkdirTemp("", "cardd-init")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	scratch := filepath.Join(dir, "cardd.yaml")
	if err := writeNew(scratch, p.config(), 0o600); err != nil {
		return err
	}
	if _, err := conf.Read(scratch); err != nil {
		return api.Errorf(api.ErrInvalid, "%s", strings.ReplaceAll(err.Error(), scratch, "the new config"))
	}
	return nil
}

// shareWithService lets the packaged service read the key, and gives it a new pool.
func (p Plan) shareWithService(key string) error {
	service, noService := user.Lookup(serviceUser)
	if p.Path != SystemConfig || noService != nil {
		return nil
	}
	uid, _ := strconv.Atoi(service.Uid)
	gid, _ := strconv.Atoi(service.Gid)
	// Where root cannot do this, as on NFS with root_squash, the doctor says so later.
	if p.Pool != "" && !pool.OnDevice(p.Pool) && os.Mkdir(p.Pool, 0o750) == nil {
		_ = os.Chown(p.Pool, uid, gid)
	}
	return errors.Join(os.Chown(key, -1, gid), os.Chmod(key, 0o640))
}

func (p Plan) config() string {
	optional := func(key, value, example string) string {
		if value == "" {
			return "# " + key + ": " + example
		}
		return key + ": " + strconv.Quote(value)
	}
	forming := "expect: 1  # start a new cluster; other nodes join it later"
	if len(p.Join) > 0 {
		var quoted []string
		for _, address := range p.Join {
			quoted = append(quoted, strconv.Quote(address))
		}
		forming = "join: [" + strings.Join(quoted, ", ") + "]"
	}
	return fmt.Sprintf(`# After a change, run "cardd check" and then "systemctl reload cardd".
node: %q
%s
# Where new volumes go: a directory, device or NBD export that every node shares.
%s
iscsi:
  # Every address, loopback included. A volume admits other hosts only if it has allow or chap.
  listen: ":3260"
  advertise: %q
admin:
  listen: 127.0.0.1:9260
cluster:
  listen: %q
  peer_listen: %q
  key_file: %s
  %s
cache:
  memory: %v
  # disk: {path: /mnt/ssd/cardd.cache, size: 100GiB}
`, p.Node, optional("data_dir", p.DataDir, "/var/lib/cardd"), optional("pool", p.Pool, "/mnt/nfs/cardd"),
		net.JoinHostPort(p.Address, "3260"), net.JoinHostPort(p.Address, "7946"), net.JoinHostPort(p.Address, "7947"),
		keyName, forming, cmp.Or(p.Memory, 256<<20))
}

// InitGuide says what to run after Init, here and on the next node.
func InitGuide(c *conf.Config) string {
	path, key := text.Shell(c.Path), text.Shell(c.Cluster.KeyFile)
	start, next := "cardd serve "+path, "cardd init "+path
	if c.Path == SystemConfig {
		start, next = "systemctl enable --now cardd    # or: "+start, "cardd init"
		if info, err := os.Stat(c.Pool); err == nil && info.Mode().Type() == fs.ModeDevice {
			start = "systemctl edit cardd            # add the three lines for block devices that it shows\n  " + start
		}
	}
	next += " --join " + text.Shell(c.Cluster.Listen)
	if c.Pool != "" {
		next += " --pool " + text.Shell(c.Pool)
	}
	return text.SafeLines(fmt.Sprintf(`Wrote %s for node %s at %s. Start it with:

  %s

To add the next node, copy %s to the same path there, and run:

  %s

Between the nodes, open TCP 3260, 7946 and 7947, and UDP 7946. Three nodes survive the loss of one.
`, path, c.Node, c.Cluster.Listen, start, key, next))
}
