package conf

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/cardd/cardd/internal/leaf/stall"
)

const maxSecretFile = 64 << 10

// statPatience is how long each place that hangs delays the check.
const statPatience = 2 * time.Second

// storageView looks at storage that may be hung or not mounted.
type storageView struct {
	hung map[string]error
	// mayHang and mayLack say what is no mistake of the config.
	mayHang, mayLack bool
}

func (v storageView) stat(path string) (fs.FileInfo, error) {
	dir := filepath.Dir(path)
	if err := cmp.Or(v.hung[path], v.hung[dir]); err != nil {
		return nil, err
	}
	info, err := stall.Call(path, statPatience, func() (fs.FileInfo, error) { return os.Stat(path) }, nil)
	if errors.Is(err, stall.ErrStalled) {
		v.hung[path], v.hung[dir] = err, err
	}
	return info, err
}

func (v storageView) excuses(err error) bool {
	return err != nil && v.mayLack || v.mayHang && errors.Is(err, stall.ErrStalled)
}

// files checks the files that the config names, and reads the CHAP secrets.
func (k *checker) files(lenient bool) {
	view := storageView{hung: map[string]error{}, mayHang: lenient}
	_, err := view.stat(filepath.Join(k.DataDir, "cluster"))
	view.mayLack = lenient && err == nil
	if info, err := view.stat(k.DataDir); err == nil && !info.IsDir() || errors.Is(err, syscall.ENOTDIR) {
		k.fail("data_dir", "%s is not a directory; name a directory", k.DataDir)
	}
	poolOnDevice := k.pool(view)
	k.readText("admin.token_file", k.Admin.TokenFile, "write a long random token to it")
	k.readText("admin.tls_cert", k.Admin.TLSCert, "name a certificate in PEM")
	k.readText("admin.tls_key", k.Admin.TLSKey, "name a private key in PEM")
	if k.Cluster != nil {
		k.readText("cluster.key_file", k.Cluster.KeyFile, "copy it from another node, or for a new cluster write one with `cardd keygen`")
	}
	k.backupFiles()
	if disk := k.Cache.Disk; disk.Path != "" {
		k.storage(view, "cache.disk.path", disk.Path, disk.Size)
	}
	if path := k.Journal.Path; path != "" {
		k.storage(view, "journal.path", path, cmp.Or(k.Journal.Size, minJournal))
	}
	for i, v := range k.Volumes {
		if !isURL(v.Backend) && k.reaches(v) && (!poolOnDevice || filepath.Dir(v.Backend) != k.Pool) {
			k.storage(view, volumeKey(i)+".backend", v.Backend, v.Size)
		}
		if v.CHAP != nil {
			k.secrets(v.CHAP, volumeKey(i))
		}
	}
	k.sharedBackends(view)
}

// minPoolFile is the least that a file must have to stand in for a pool's device.
const minPoolFile = 64 << 20

func (k *checker) pool(view storageView) (onDevice bool) {
	if k.Pool == "" || isURL(k.Pool) {
		return k.Pool != ""
	}
	info, err := view.stat(k.Pool)
	onDevice = err == nil && (info.Mode().Type() == fs.ModeDevice || info.Mode().IsRegular() && info.Size() >= minPoolFile)
	if err == nil && !onDevice && !info.IsDir() || errors.Is(err, syscall.ENOTDIR) {
		k.fail("pool", "%s is not a directory; name a directory, a block device or nbd://HOST:PORT", k.Pool)
	}
	return onDevice
}

func (k *checker) reaches(v Volume) bool { return v.DiskNode == "" || v.DiskNode == k.Node }

// storage checks a file or device that a size allows cardd to create.
func (k *checker) storage(view storageView, key, path string, size Size) {
	info, err := view.stat(path)
	missing, dir := errors.Is(err, fs.ErrNotExist), filepath.Dir(path)
	switch {
	case view.excuses(err):
	case missing && size == 0:
		k.fail(key, "%s does not exist; correct the path, or add a size to create it", path)
	case missing:
		// The node makes its data directory and pool, and no other directory.
		if _, err := view.stat(dir); err != nil && dir != k.DataDir && dir != k.Pool {
			k.fail(key, "the directory %s does not exist; create or mount it", dir)
		}
	case err != nil:
		k.fail(key, "%v; check the path, and that this user may reach it", err)
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		k.fail(key, "%s is neither a file nor a block device; name one of those", path)
	}
}

// sharedBackends refuses two uses of one backend, unless both only read it.
func (k *checker) sharedBackends(view storageView) {
	type identity struct {
		device, inode  uint64
		node, location string
	}
	identify := func(location, diskNode string) identity {
		if diskNode == k.Node {
			diskNode = ""
		}
		if diskNode == "" && filepath.IsAbs(location) {
			if info, err := view.stat(location); err == nil {
				stat, _ := info.Sys().(*syscall.Stat_t)
				return identity{device: stat.Dev, inode: stat.Ino}
			}
		}
		return identity{node: diskNode, location: location}
	}
	users, cache := map[identity]int{}, identify(k.Cache.Disk.Path, "")
	journal := identify(k.Journal.Path, "")
	if k.Journal.Path != "" && journal == cache {
		k.fail("journal.path", "%s is also the cache disk; give each a file or partition of its own", k.Journal.Path)
	}
	pool := identify(k.Pool, "")
	if k.Pool != "" && (pool == cache || pool == journal) {
		k.fail("pool", "%s is also the cache disk or the journal; give the pool a device of its own", k.Pool)
	}
	for i, v := range k.Volumes {
		id, key := identify(v.Backend, v.DiskNode), volumeKey(i)+".backend"
		if k.Pool != "" && id == pool {
			k.fail(key, "%s is also the pool; leave the backend out to make the volume in it", v.Backend)
		}
		if first, ok := users[id]; !ok {
			users[id] = i
		} else if !v.ReadOnly || !k.Volumes[first].ReadOnly {
			k.fail(key, "%s is also the backend of volume %q on line %d; give each its own, or make a clone",
				v.Backend, k.Volumes[first].Name, k.line(volumeKey(first)+".backend"))
		}
		if id == cache {
			k.fail(key, "%s is also the cache disk; give the cache a file of its own", v.Backend)
		}
		if id == journal {
			k.fail(key, "%s is also the journal; give the journal a file of its own", v.Backend)
		}
	}
}

func (k *checker) secrets(c *CHAP, volume string) {
	const fix = "write the CHAP secret to it"
	before := len(k.problems)
	c.Secret = k.readText(volume+".chap.secret_file", c.SecretFile, fix)
	c.MutualSecret = k.readText(volume+".chap.mutual_secret_file", c.MutualSecretFile, fix)
	if len(k.problems) == before {
		c.check(func(key string, err error) { k.check(volume+"."+key, err) }, "_file")
	}
}

// readText returns a small file's text, without the space around it.
func (k *checker) readText(key, path, fix string) string {
	if path == "" {
		return ""
	}
	// Opening a named pipe would wait for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		k.fail(key, "%s is not a plain file; name one", path)
		return ""
	}
	data, err := readLimited(path, maxSecretFile)
	text := strings.TrimSpace(toText(data))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		k.fail(key, "%s does not exist; %s", path, fix)
	case errors.Is(err, fs.ErrPermission):
		k.fail(key, "%v; let the user that runs cardd read it", err)
	case err != nil:
		k.fail(key, "%v", err)
	case text == "":
		k.fail(key, "%s is empty; %s", path, fix)
	}
	return text
}
