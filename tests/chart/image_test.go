package chart

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

// inContainerfile gives the words of a pattern's group, wherever it matches.
func inContainerfile(t *testing.T, pattern string) (words []string) {
	t.Helper()
	for _, match := range regexp.MustCompile("(?m)"+pattern).FindAllStringSubmatch(read(t, root+"/packaging/Containerfile"), -1) {
		words = append(words, strings.Fields(match[1])...)
	}
	if len(words) == 0 {
		t.Fatalf("the Containerfile has no %s", pattern)
	}
	return words
}

func TestTheImageHasItsSources(t *testing.T) {
	for _, source := range inContainerfile(t, `^COPY ([^-].*) \S+$`) {
		_, err := os.Stat(filepath.Join(root, source))
		must(t, err)
	}
	if version := inContainerfile(t, `golang:([\d.]+)`)[0]; !strings.Contains(read(t, root+"/go.mod"), "\ngo "+version+".") {
		t.Errorf("the image is built with Go %s, and go.mod asks for another", version)
	}
}

// It asks this machine's release of Debian, which need not be the image's.
func TestTheImagesPackagesHaveItsPrograms(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "apt-get", "dpkg-deb")
	download := exec.Command("apt-get", append([]string{"-o", "Acquire::Retries=3", "download"}, inContainerfile(t, `--no-install-recommends (.*) \\$`)...)...)
	download.Dir = t.TempDir()
	if _, err := output(download); err != nil {
		testenv.Lacks(t, "Debian's packages are out of reach; try `apt-get update`: "+err.Error())
	}
	debs, err := filepath.Glob(download.Dir + "/*.deb")
	must(t, err)
	var files string
	for _, deb := range debs {
		listing, err := output(exec.Command("dpkg-deb", "--contents", deb))
		must(t, err)
		files += listing
	}
	for _, program := range []string{"mount", "mke2fs", "e2fsck", "resize2fs", "mkfs.xfs", "xfs_growfs", "nsenter"} {
		if !strings.Contains(files, "bin/"+program+"\n") {
			t.Errorf("no package has %s", program)
		}
	}
}

// machine is a directory with the programs of an image, and the programs and the /etc of its host.
type machine string

func newMachine(t *testing.T) machine {
	testenv.Need(t, "unshare", "nsenter")
	m := machine(t.TempDir())
	for _, dir := range []string{"image", "sbin", "etc"} {
		must(t, os.Mkdir(m.path(dir), 0o755))
	}
	if _, err := output(m.host("true")); err != nil {
		testenv.Lacks(t, "this machine allows no user namespaces: "+err.Error())
	}
	for _, script := range inContainerfile(t, `^COPY ([^-].*) /usr/local/bin/$`) {
		must(t, exec.Command("cp", filepath.Join(root, script), m.path("image")).Run())
	}
	for _, name := range append(inContainerfile(t, `for name in (.*); do ln -s on-host`), "cardd-absent") {
		must(t, os.Symlink("on-host", m.path("image/"+name)))
	}
	return m
}

func (m machine) path(name string) string { return filepath.Join(string(m), name) }

func (m machine) install(t *testing.T, program, script string) {
	// A file that this process had open could be busy in a child that it is forking.
	write := exec.Command("install", "/dev/stdin", m.path("sbin/"+program))
	write.Stdin = strings.NewReader("#!/bin/sh\n" + script + "\n")
	must(t, write.Run())
}

// host runs a command under a process 1 of its own, so that nothing reaches this machine's.
func (m machine) host(args ...string) *exec.Cmd {
	const boot = `mount --bind "$0/sbin" /usr/local/sbin && mount --bind "$0/etc" /etc && PATH=$0/image:$PATH && "$@"; exit $?`
	return exec.Command("unshare", append([]string{"--map-root-user", "--pid", "--fork", "--mount-proc", "--net", "--ipc", "sh", "-c", boot, string(m)}, args...)...)
}

// container has the host's processes, and neither its programs nor its /etc.
func (m machine) container(args ...string) *exec.Cmd {
	const start = `mount -t tmpfs none /usr/local/sbin && mount -t tmpfs none /etc && exec "$@"`
	return m.host(append([]string{"unshare", "--mount", "--net", "--ipc", "sh", "-c", start, "sh"}, args...)...)
}

func wantFailure(t *testing.T, cmd *exec.Cmd, status int, complaint string) {
	t.Helper()
	if said, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != status || !strings.Contains(string(said), complaint) {
		t.Errorf("got %v and %q, want %d and %q", cmd.ProcessState, said, status, complaint)
	}
}

func TestTheWrapperRunsTheHostsProgram(t *testing.T) {
	m := newMachine(t)
	for _, program := range []string{"iscsiadm", "multipath", "multipathd"} {
		m.install(t, program, `for ns in mnt net ipc; do [ "$(readlink /proc/1/ns/$ns)" = "$(readlink /proc/self/ns/$ns)" ] || exit 1; done
			printf '[%s]' "${0##*/}" "$@"; exit 21`)
		wantFailure(t, m.container(program, "-v", "a b", "", "$HOME;*'"), 21, "["+program+"][-v][a b][][$HOME;*']")
	}
	wantFailure(t, m.container("cardd-absent"), 127, "the host has no cardd-absent")
	wantFailure(t, m.host("iscsiadm"), 126, "hostPID: true")
	wantFailure(t, m.host("configure-multipath", "/dev/null"), 126, "hostPID: true")

	// The driver ends a program by killing the process that it started.
	m.install(t, "iscsiadm", `echo $$`)
	said, err := output(m.container("sh", "-c", `echo $$; exec iscsiadm`))
	must(t, err)
	if pids := strings.Fields(said); len(pids) != 2 || pids[0] != pids[1] {
		t.Errorf("the wrapper and the program have the process IDs %v, want one", pids)
	}
}

func TestMultipathIsConfiguredOnce(t *testing.T) {
	const settings = root + "/conf/multipath.conf"
	m := newMachine(t)
	conf, loaded := m.path("etc/multipath/conf.d/cardd.conf"), m.path("etc/loaded")
	configure := func() {
		t.Helper()
		_, err := output(m.container("configure-multipath", settings))
		must(t, err)
	}

	m.install(t, "multipathd", "exit 1")
	configure()
	if left, _ := os.ReadDir(m.path("etc")); len(left) > 0 {
		t.Fatalf("a host without multipathd got %v", left)
	}

	m.install(t, "multipathd", `case $* in
		"show config") cat /etc/loaded ;;
		reconfigure) cat /etc/multipath/conf.d/* >>/etc/loaded ;;
		esac`)
	must(t, os.WriteFile(m.path("etc/multipath"), nil, 0o644))
	wantFailure(t, m.container("configure-multipath", settings), 1, "node.configureMultipath")
	must(t, os.Remove(m.path("etc/multipath")))

	configure()
	configure()
	if got := read(t, loaded); got != read(t, settings) {
		t.Fatalf("multipathd has read %q, want the settings once", got)
	}

	const edited = "CARDD, as the operator likes it"
	must(t, os.WriteFile(conf, []byte(edited), 0o644))
	must(t, os.Remove(loaded))
	configure()
	if got := read(t, loaded); got != edited {
		t.Fatalf("multipathd has read %q, want the file that was there", got)
	}
}
