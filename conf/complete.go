package conf

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	systemDataDir = "/var/lib/cardd"
	defaultMemory = 256 << 20
	minMemory     = 1 << 20

	minJournal, maxJournal = 8 << 20, 16 << 40
)

// complete fills the defaults and checks all that needs no other file.
func (k *checker) complete() {
	if k.Node == "" {
		k.Node, _ = os.Hostname()
	}
	k.check("node", checkNodeName(k.Node))
	if k.Domain != "" {
		k.check("domain", checkNodeName(k.Domain))
	}
	k.Domain = cmp.Or(k.Domain, k.Node)
	k.DataDir = cmp.Or(k.DataDir, defaultDataDir())
	if k.DataDir == "" {
		k.fail("data_dir", "has no default, since $HOME is not set; name a directory")
	}
	k.path("data_dir", &k.DataDir)
	k.location("pool", &k.Pool)
	k.path("admin.token_file", &k.Admin.TokenFile)
	k.path("admin.tls_cert", &k.Admin.TLSCert)
	k.path("admin.tls_key", &k.Admin.TLSKey)
	k.path("cache.disk.path", &k.Cache.Disk.Path)
	if (k.Admin.TLSCert == "") != (k.Admin.TLSKey == "") {
		k.fail("admin", "TLS needs both tls_cert and tls_key; add the other")
	}
	k.completeAddresses()
	k.completeCache()
	k.completeBackup()
	k.path("journal.path", &k.Journal.Path)
	if size := k.Journal.Size; size != 0 && (size < minJournal || size > maxJournal) {
		k.fail("journal.size", "%d bytes is not allowed; use %v to %v, with a unit, as in 16GiB", size, Size(minJournal), Size(maxJournal))
	}
	if b := k.Merge.Bandwidth; b != 0 && b < minMergeBandwidth {
		k.fail("merge.bandwidth", "%d bytes a second is under the least, %v; add a unit, as in 100MiB", b, Size(minMergeBandwidth))
	}
	k.choice("bank.allocation", &k.Bank.Allocation, "balanced", "newest", "longest", "reliable")
	k.choice("bank.repair", &k.Bank.Repair, "paced", "immediate", "access")
	k.choice("log.level", &k.Log.Level, "debug", "info", "warn", "error")
	k.choice("log.format", &k.Log.Format, "text", "json")
	k.Log = Log{Level: cmp.Or(k.Log.Level, "info"), Format: cmp.Or(k.Log.Format, "text")}
	names := map[string]int{}
	for i := range k.Volumes {
		v, key := &k.Volumes[i], volumeKey(i)
		k.completeVolume(v, key)
		if first, ok := names[v.Name]; ok && v.Name != "" {
			k.fail(key+".name", "duplicate name %q, first used on line %d; rename one of the volumes", v.Name, first)
		}
		names[v.Name] = k.line(key + ".name")
	}
}

// defaultDataDir is the same for root and for the service's own user, so that
// root's commands find the service.
func defaultDataDir() string {
	var stat syscall.Stat_t
	if uid := os.Geteuid(); uid == 0 || syscall.Stat(systemDataDir, &stat) == nil && int(stat.Uid) == uid {
		return systemDataDir
	}
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "cardd")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "cardd")
	}
	return ""
}

var nodePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

func checkNodeName(name string) error {
	if !nodePattern.MatchString(name) {
		return fmt.Errorf("%.80q is not a valid name; use up to 64 letters, digits, dots, hyphens and underscores", name)
	}
	return nil
}

// path makes a key's value absolute.
func (k *checker) path(key string, path *string) {
	k.check(key, text.CheckPath(*path))
	if rest, ok := strings.CutPrefix(*path, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			*path = filepath.Join(home, rest)
		}
	}
	if filepath.IsAbs(*path) {
		*path = filepath.Clean(*path)
	} else if *path != "" {
		*path = filepath.Join(filepath.Dir(k.Path), *path)
	}
}

func (k *checker) choice(key string, value *string, choices ...string) {
	*value = strings.ToLower(*value)
	k.check(key, oneOf(*value, choices...))
}

func (k *checker) completeCache() {
	c := &k.Cache
	if _, set := k.lines["cache.memory"]; !set {
		c.Memory = defaultMemory
	}
	if c.Memory < minMemory {
		k.fail("cache.memory", "%d bytes is under the least, %v; add a unit, as in 512MiB, or set `policy: none` on volumes that need no cache", c.Memory, Size(minMemory))
	}
	if c.BlockSize != 0 && (c.BlockSize < 4<<10 || c.BlockSize > 64<<10 || c.BlockSize&(c.BlockSize-1) != 0) {
		k.fail("cache.block_size", "%v is not allowed; use 4KiB, 8KiB, 16KiB, 32KiB or 64KiB", c.BlockSize)
	}
	if c.Disk.Size != 0 && c.Disk.Path == "" {
		k.fail("cache.disk", "has a size but no path; name a file or device on an SSD")
	}
	if c.Disk.Size != 0 && c.Disk.Size < minMemory {
		k.fail("cache.disk.size", "%d bytes is too small; add a unit, as in 100GiB", c.Disk.Size)
	}
	k.choice("cache.replacement", &c.Replacement, "lru", "s3fifo", "pattern")
}

func (k *checker) completeVolume(v *Volume, key string) {
	k.check(key+".name", ValidateName(v.Name))
	k.choice(key+".format", &v.Format, "raw", "qcow2")
	if v.Format != "" {
		k.lines[formatKey(v.Name)] = k.line(key + ".format")
	}
	v.Format = cmp.Or(v.Format, "raw")
	k.completeBackend(v, key+".backend")
	if v.DiskNode != "" {
		k.check(key+".disk_node", checkNodeName(v.DiskNode))
	}
	v.SectorSize = cmp.Or(v.SectorSize, 512)
	v.Size = v.Size.ForSector(v.SectorSize)
	if sector := Size(v.SectorSize); sector != 512 && sector != 4096 {
		k.fail(key+".sector_size", "%d is not allowed; use 512 or 4096", sector)
	} else if rest := v.Size % sector; rest != 0 {
		k.fail(key+".size", "%d bytes is not a multiple of the sector size, %d; add a unit such as GiB, or use %v", v.Size, sector, max(v.Size-rest, sector))
	}
	for _, word := range []*string{&v.Policy, &v.Prefetch, &v.Write, &v.Flush, &v.Reliability, &v.Attach} {
		*word = strings.ToLower(*word)
	}
	v.check(func(setting string, err error) { k.check(key+"."+setting, err) })
	if v.ReadOnly && len(v.Schedules) > 0 {
		k.fail(key+".schedules", "a read-only volume takes no snapshots; remove them")
	}
	if v.ReadOnly && v.Attach == "exclusive" {
		k.fail(key+".attach", "a read-only volume cannot be attached exclusively; remove the key")
	}
	if k.Backup.URL == "" && slices.ContainsFunc(v.Schedules, func(s Schedule) bool { return s.Backup }) {
		k.fail(key+".schedules", "ask for backups, and the config names no store; set backup.url")
	}
	if c := v.CHAP; c != nil {
		k.path(key+".chap.secret_file", &c.SecretFile)
		k.path(key+".chap.mutual_secret_file", &c.MutualSecretFile)
		if c.User == "" || c.SecretFile == "" {
			k.fail(key+".chap", "needs both user and secret_file; add what is missing")
		}
		if (c.MutualUser == "") != (c.MutualSecretFile == "") {
			k.fail(key+".chap", "mutual CHAP needs both mutual_user and mutual_secret_file; add the other")
		}
	} else if _, set := k.lines[key+".chap"]; set {
		k.fail(key+".chap", "is empty; indent user and secret_file under it, or remove it")
	}
}

func (k *checker) completeBackend(v *Volume, key string) {
	switch {
	case v.Backend == "" && (k.Pool == "" || v.Size == 0):
		k.fail(key, "is missing; name a file, a block device or nbd://HOST:PORT, or give a size and set pool")
	case v.Backend == "" && v.Format == "qcow2":
		v.Backend = strings.TrimSuffix(k.Pool, "/") + "/" + v.Name + ".qcow2"
	case v.Backend == "":
		v.Backend = strings.TrimSuffix(k.Pool, "/") + "/" + v.Name + ".img"
	default:
		k.location(key, &v.Backend)
	}
}

// location is path for what may also be an NBD export.
func (k *checker) location(key string, location *string) {
	if !isURL(*location) {
		k.path(key, location)
		return
	}
	u, err := url.Parse(*location)
	if err != nil || !strings.HasPrefix(*location, "nbd://") || u.Hostname() == "" || u.Port() != "" && !validPort(u.Port()) {
		k.fail(key, "%.80q is not a backend; the one kind of URL is nbd://HOST:PORT[/EXPORT]", *location)
	}
}

func isURL(backend string) bool { return strings.Contains(backend, "://") }
