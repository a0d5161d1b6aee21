package guest

import (
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

const (
	kernelFile    = "vmlinuz"
	initramfsFile = "initramfs.cpio"
	rootFile      = "root.qcow2"
)

// recipe names the cache, so that a change to the build starts a new one.
//
//go:embed cache.go debian.go edition.go system.go tree.go
var recipe embed.FS

// RootImage returns the path of a compressed qcow2 image of an ext4 root file
// system, for Options.Boot. All tests share the file: copy it to change it.
func RootImage(t testing.TB) string {
	t.Helper()
	return filepath.Join(cachedSystem(t, client), rootFile)
}

// LabRootImage is RootImage for a guest on a Network. It has systemd.
func LabRootImage(t testing.TB) string {
	t.Helper()
	return filepath.Join(cachedSystem(t, lab), rootFile)
}

// cachedSystem returns the directory with the kernel and both file systems,
// and builds it if need be.
func cachedSystem(t testing.TB, e edition) string {
	t.Helper()
	if runtime.GOARCH != "amd64" {
		testenv.Lacks(t, "the guest is built from this machine's packages, which must be amd64")
	}
	testenv.Need(t, "apt-get", "apt-cache", "dpkg-deb", "qemu-img", Sbin("mke2fs"))
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	hash := sha256.New()
	sources, _ := recipe.ReadDir(".")
	for _, source := range sources {
		text, _ := recipe.ReadFile(source.Name())
		hash.Write(text)
	}
	dir := filepath.Join(cache, "cardd", fmt.Sprintf("%s-%x", e.name, hash.Sum(nil)[:6]))
	if err := buildOnce(dir, e); err != nil {
		t.Fatalf("build the guest: %v", err)
	}
	return dir
}

// Sbin finds a program that is not on the PATH of ordinary users.
func Sbin(name string) string {
	if found, err := exec.LookPath(name); err == nil {
		return found
	}
	return "/sbin/" + name
}

// buildOnce makes dir appear whole, however many test processes ask at once.
func buildOnce(dir string, e edition) error {
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	lock, err := os.Create(dir + ".lock")
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	work := dir + ".work"
	defer os.RemoveAll(work)
	result := filepath.Join(work, "result")
	if err := errors.Join(os.RemoveAll(work), os.MkdirAll(result, 0o755)); err != nil {
		return err
	}
	if err := build(work, result, e); err != nil {
		return err
	}
	return os.Rename(result, dir)
}

func build(work, result string, e edition) error {
	files, err := download(work, e.packages)
	if err != nil {
		return err
	}
	s := newSystem(files)
	kernel, err := s.kernel()
	if err != nil {
		return err
	}
	initramfs, err := s.initramfs(e)
	if err != nil {
		return err
	}
	if err := errors.Join(
		os.WriteFile(filepath.Join(result, kernelFile), kernel, 0o644),
		os.WriteFile(filepath.Join(result, initramfsFile), initramfs.appendCPIO(nil), 0o644),
		s.root().writeTo(filepath.Join(work, "root")),
	); err != nil {
		return err
	}
	if _, err := command(work, nil, Sbin("mke2fs"), "-q", "-t", "ext4", "-b", "4096", "-d", "root", "root.raw", fmt.Sprintf("%dk", e.rootSize>>10)); err != nil {
		return err
	}
	_, err = command(work, nil, "qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", "root.raw", filepath.Join(result, rootFile))
	return err
}
