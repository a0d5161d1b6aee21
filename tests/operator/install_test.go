package operator

import (
	"debug/elf"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// buildPackages runs `make package` in a copy of the tree, and returns its dist.
func buildPackages(t *testing.T) string {
	nfpm := regexp.MustCompile(`(?m)^NFPM := (.*)`).FindStringSubmatch(source(t, "Makefile"))[1]
	dir := checkout(t)
	rig.Run(t, "make", "-C", testenv.Root(), nfpm)
	rig.Run(t, "make", "-C", dir, "package", "ARCHES="+runtime.GOARCH, "NFPM="+filepath.Join(testenv.Root(), nfpm))
	dist := filepath.Join(dir, "dist")
	sums := rig.Run(t, "sh", "-ec", `cd "$0"; sha256sum --check SHA256SUMS`, dist)
	expectText(t, sums, "cardd-linux-"+runtime.GOARCH+": OK", runtime.GOARCH+".deb: OK", ".rpm: OK")
	binary, err := elf.Open(dist + "/cardd-linux-" + runtime.GOARCH)
	rig.Must(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
	return dist
}

// TestDebianPackage installs the package on overlays, and does what its unit would.
func TestDebianPackage(t *testing.T) {
	t.Parallel()
	needRoot(t)
	testenv.Need(t, "dpkg", "systemd-analyze")
	if !inside {
		isolate(t, "CARDD_TEST_DIST="+buildPackages(t))
		return
	}
	isolate(t)
	for _, dir := range []string{"/etc", "/usr", "/var"} {
		rig.Run(t, "sh", "-ec", "mkdir -p /run$0/upper /run$0/work; mount -t overlay -o lowerdir=$0,upperdir=/run$0/upper,workdir=/run$0/work none $0", dir)
	}
	hideInstallation(t)
	debs, _ := filepath.Glob(os.Getenv("CARDD_TEST_DIST") + "/*.deb")
	expectText(t, rig.Run(t, "dpkg", "--contents", debs[0]), "man1/cardd-volume-create.1.gz", "bash-completion/completions/cardd",
		"multipath/conf.d/cardd.conf", "rules.d/60-cardd.rules", "share/cardd/cluster.yaml", "share/cardd/alerts.yaml", "docs/install.md")
	expectText(t, rig.Run(t, "dpkg", "--no-triggers", "--install", debs[0]), "cardd init")
	const unitFile = "/usr/lib/systemd/system/cardd.service"
	if complaints := rig.Run(t, "systemd-analyze", "verify", "--man=no", unitFile); strings.Contains(complaints, "cardd") {
		t.Error(complaints)
	}

	unit, err := os.ReadFile(unitFile)
	rig.Must(t, err)
	expectText(t, string(unit), "\nType=notify\n", "\nUser=cardd\n", "\nRestart=always\n")
	expectText(t, rig.Run(t, "/usr/bin/cardd", "init", "--node", "a", "--address", "127.0.0.1", "--pool", openDir(t)+"/pool"), "systemctl enable --now cardd")
	expectNoOrderingCycle(t)
	rig.Run(t, "chown", "cardd:", "/var/lib/cardd") // as StateDirectory does
	start := regexp.MustCompile(`(?m)^ExecStart=(.*)`).FindSubmatch(unit)[1]
	node := spawn(t, as("cardd", "cardd", strings.Fields(string(start))...)...)
	awaitOutput(t, node, "\tready")
	rig.Run(t, "/usr/bin/cardd", "volume", "create", "db", "--size", "1GiB")
	expectWritable(t, "db", "127.0.0.1:3260")
	expectText(t, rig.Run(t, as("65534", "65534", "sh", "-c", "/usr/bin/cardd volume list || true")...), "use sudo")

	for _, reload := range regexp.MustCompile(`(?m)^ExecReload=(.*)`).FindAllSubmatch(unit, -1) {
		rig.Run(t, as("cardd", "cardd", "env", "MAINPID="+strconv.Itoa(node.Pid()), "sh", "-c", string(reload[1]))...)
	}
	awaitOutput(t, node, "reloaded the config")
	node.Stop()
	rig.Run(t, "dpkg", "--no-triggers", "--remove", "cardd")
	expectText(t, rig.Run(t, "ls", "/etc/cardd", "/var/lib/cardd"), "cardd.yaml", "cluster.key", "admin.token")
}

// expectNoOrderingCycle puts the pool on one remote mount, and another on a volume.
func expectNoOrderingCycle(t *testing.T) {
	config, err := conf.Read("/etc/cardd/cardd.yaml")
	rig.Must(t, err)
	fstab := "nas:/ " + config.Pool + " nfs4 defaults 0 0\nLABEL=db /srv/db ext4 _netdev,x-systemd.requires=cardd.service 0 0\n"
	rig.Must(t, os.WriteFile("/etc/fstab", []byte(fstab), 0o644))
	generated := t.TempDir()
	for _, generator := range []string{"/lib/systemd/system-generators/systemd-fstab-generator", "/usr/lib/systemd/system-generators/cardd-generator"} {
		rig.Run(t, generator, generated, generated, generated)
	}
	expectText(t, rig.Run(t, "cat", generated+"/cardd.service.d/mounts.conf"), "-pool.mount\n", "Before=srv-db.mount")
	said := rig.Run(t, "env", "SYSTEMD_UNIT_PATH="+generated+":", "systemd-analyze", "verify", "--man=no", "remote-fs.target", "cardd.service")
	if strings.Contains(said, "cycle") {
		t.Error(said)
	}
}

func TestGoInstallFromGit(t *testing.T) {
	t.Parallel()
	if !inside {
		rig.Run(t, "go", "-C", testenv.Root(), "mod", "download")
	}
	if !isolate(t) {
		return
	}
	hideInstallation(t)
	home := t.TempDir()
	// The other modules come from this machine's cache, which stays as it is.
	modules := strings.TrimSpace(rig.Run(t, "go", "env", "GOMODCACHE"))
	rig.Run(t, "env", "-C", home, "GOBIN="+home, "GOMODCACHE="+home+"/modules", "GOPROXY=file://"+modules+"/cache/download", "GOSUMDB=off",
		"GOFLAGS=-modcacherw -trimpath", "CGO_ENABLED=0", "GOPRIVATE=github.com/cardd/cardd", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://"+checkout(t)+".insteadOf", "GIT_CONFIG_VALUE_0=https://github.com/cardd/cardd",
		"go", "install", "github.com/cardd/cardd/cmd/cardd@latest")
	expectText(t, rig.Run(t, home+"/cardd", "version"), "cardd v0.0.0-")
	expectSample(t, "env", "-i", "HOME="+home, home+"/cardd")
}

// TestReadme runs what `make run` prints, and the README's commands but `make test`, which runs it.
func TestReadme(t *testing.T) {
	t.Parallel()
	if testenv.Need(t, "qemu-img", "qemu-io"); !isolate(t) {
		return
	}
	dir := checkout(t)
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(source(t, "README.md"), -1)
	if !regexp.MustCompile(`\Amake run .*\nmake test .*\n\z`).MatchString(blocks[0][1]) {
		t.Fatalf("the README starts with other commands:\n%s", blocks[0][1])
	}
	rig.Run(t, "make", "-C", dir, "build")
	cluster := spawn(t, "make", "-C", dir, "run")
	defer cluster.Signal(syscall.SIGTERM)
	awaitOutput(t, cluster, "Ctrl-C stops them")
	expectWritable(t, "sample", "127.0.0.1:3260", "127.0.0.1:3261", "127.0.0.1:3262")
	printed := strings.Join(regexp.MustCompile(`(?m)^  qemu-.*`).FindAllString(cluster.Log(), -1), "\n")
	expectText(t, rig.Run(t, "sh", "-ec", printed), "1 GiB", "read 1048576/1048576")
	for _, block := range blocks[1:] {
		rig.Run(t, "env", "-C", dir, "sh", "-ec", block[1])
	}
	cluster.Signal(syscall.SIGTERM)
	cluster.ExitCode()
	for _, node := range []string{"a", "b", "c"} {
		expectText(t, rig.Run(t, "cat", dir+"/.run/"+node+".log"), "\tstopped")
	}
}
