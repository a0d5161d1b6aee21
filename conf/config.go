// Package conf reads and checks a node's config file. Its errors name the
// file, the line and the fix. Nothing here writes to disk.
package conf

import (
	"fmt"
	"strings"
)

// Config is a node's configuration, with defaults filled and paths absolute.
type Config struct {
	// Path is the file that it came from.
	Path    string `yaml:"-"`
	Node    string `yaml:"node"`
	DataDir string `yaml:"data_dir"`
	Domain  string `yaml:"domain"`
	Pool    string `yaml:"pool"`
	ISCSI   ISCSI  `yaml:"iscsi"`
	Admin   Admin  `yaml:"admin"`
	// Cluster is nil for a node that runs alone.
	Cluster *Cluster `yaml:"cluster"`
	Cache   Cache    `yaml:"cache"`
	Journal Journal  `yaml:"journal"`
	Bank    Bank     `yaml:"bank"`
	Merge   Merge    `yaml:"merge"`
	Backup  Backup   `yaml:"backup"`
	Log     Log      `yaml:"log"`
	Volumes []Volume `yaml:"volumes"`

	// lines maps keys such as "volumes[0].size" to their line in the file.
	lines map[string]int
}

// ISCSI says where initiators reach the node.
type ISCSI struct {
	Listen    string `yaml:"listen"`
	Advertise string `yaml:"advertise"`
}

// Admin configures the HTTP listener. With no TokenFile the node makes a token.
type Admin struct {
	Listen    string `yaml:"listen"`
	TokenFile string `yaml:"token_file"`
	TLSCert   string `yaml:"tls_cert"`
	TLSKey    string `yaml:"tls_key"`
	// RequireToken closes the routes that only report, such as the status and the metrics.
	RequireToken bool `yaml:"require_token"`
}

// Cluster says how the node finds and trusts the others.
type Cluster struct {
	Listen     string   `yaml:"listen"`
	PeerListen string   `yaml:"peer_listen"`
	Advertise  string   `yaml:"advertise"`
	Join       []string `yaml:"join"`
	Expect     int      `yaml:"expect"`
	KeyFile    string   `yaml:"key_file"`
}

// Cache sizes the node's tiers. A zero geometry or replacement means the default.
type Cache struct {
	Memory        Size      `yaml:"memory"`
	Disk          CacheDisk `yaml:"disk"`
	BlockSize     Size      `yaml:"block_size"`
	Associativity int       `yaml:"associativity"`
	Consecutive   int       `yaml:"consecutive"`
	Replacement   string    `yaml:"replacement"`
}

// CacheDisk is the tier beneath RAM. An empty Path turns it off.
type CacheDisk struct {
	Path string `yaml:"path"`
	Size Size   `yaml:"size"`
}

// Journal is where the node holds write-back journals. An empty Path means a
// file in the data directory, and a zero Size the default.
type Journal struct {
	Path string `yaml:"path"`
	Size Size   `yaml:"size"`
}

// Bank tunes the use of volunteers' memory. A zero field means the default.
type Bank struct {
	Allocation      string `yaml:"allocation"`
	Repair          string `yaml:"repair"`
	RepairBandwidth Size   `yaml:"repair_bandwidth"`
	BufferLimit     Size   `yaml:"buffer_limit"`
	BufferQuota     Size   `yaml:"buffer_quota"`
}

const minMergeBandwidth = 1 << 20

// Merge limits the copies that follow a snapshot's deletion, and flattens. Zero means the default.
type Merge struct {
	Bandwidth Size `yaml:"bandwidth"`
}

// Log says what is written to standard error, and how.
type Log struct {
	Level  string `yaml:"level"`
	Format string `yaml:"format"`
}

// Volume declares a volume of the cluster.
type Volume struct {
	Name       string `yaml:"name"`
	Backend    string `yaml:"backend"`
	Format     string `yaml:"format"`
	DiskNode   string `yaml:"disk_node"`
	Size       Size   `yaml:"size"`
	ReadOnly   bool   `yaml:"read_only"`
	SectorSize int    `yaml:"sector_size"`
	Settings   `yaml:",inline"`
}

// Load reads a config as Read does, then checks the files that it names and
// reads the secrets.
func Load(path string) (*Config, error) { return loadFiles(path, false) }

// LoadToServe is Load, but lets storage hang, and once the node has run, also be
// missing. The node then serves what it can, and warns of the rest.
func LoadToServe(path string) (*Config, error) { return loadFiles(path, true) }

func loadFiles(path string, lenient bool) (*Config, error) {
	c, err := Read(path)
	if err != nil {
		return nil, err
	}
	k := checker{Config: c}
	k.files(lenient)
	if err := k.err(); err != nil {
		return nil, err
	}
	return c, nil
}

// Read reads and checks a config file, and opens none of the files that it
// names. That is enough to find a running node.
func Read(path string) (*Config, error) {
	path, data, err := readConfigFile(path)
	if err != nil {
		return nil, err
	}
	return parse(path, data)
}

func parse(path string, data []byte) (*Config, error) {
	k := checker{Config: &Config{Path: path, lines: map[string]int{}}}
	if root := k.parseYAML(data); root != nil {
		k.decodeConfig(root)
	}
	if len(k.problems) == 0 {
		k.complete()
	}
	if err := k.err(); err != nil {
		return nil, err
	}
	return k.Config, nil
}

// Where gives "FILE:LINE" for a key such as "iscsi.listen" or
// "volumes.db.backend". For a key that the file leaves out, it gives the place
// of the section, or only the file.
func (c *Config) Where(key string) string {
	indexed, longest := key, 0
	for i, v := range c.Volumes {
		rest, ok := strings.CutPrefix(key, "volumes."+v.Name)
		if ok && (rest == "" || rest[0] == '.') && len(v.Name) > longest {
			indexed, longest = volumeKey(i)+rest, len(v.Name)
		}
	}
	return c.place(c.line(indexed))
}

// StatesFormat reports whether the file gives the named volume's format.
func (c *Config) StatesFormat(volume string) bool {
	_, stated := c.lines[formatKey(volume)]
	return stated
}

func formatKey(volume string) string { return "format of " + volume }

func volumeKey(index int) string { return fmt.Sprintf("volumes[%d]", index) }

func (c *Config) line(key string) int {
	for {
		if line, ok := c.lines[key]; ok {
			return line
		}
		parent := strings.LastIndexAny(key, ".[")
		if parent < 0 {
			return 0
		}
		key = key[:parent]
	}
}

func (c *Config) place(line int) string {
	if line == 0 {
		return c.Path
	}
	return fmt.Sprintf("%s:%d", c.Path, line)
}
