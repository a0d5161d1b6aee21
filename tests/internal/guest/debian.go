package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// command runs a program in dir and returns its output.
func command(dir string, input []byte, name string, args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(input), &complaint
	cmd.Env = append(cmd.Environ(), "LC_ALL=C")
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %s", name, err, complaint.Bytes())
	}
	return output, nil
}

// withDependencies adds the libraries and the kernel that the packages need.
func withDependencies(names []string) ([]string, error) {
	all := slices.Clone(names)
	for len(names) > 0 {
		listing, err := command("", nil, "apt-cache", append([]string{"depends", "--important"}, names...)...)
		if err != nil {
			return nil, err
		}
		names = nil
		for line := range strings.Lines(string(listing)) {
			_, name, _ := strings.Cut(strings.TrimSpace(line), "Depends: ")
			wanted := strings.HasPrefix(name, "lib") || strings.HasPrefix(name, "zlib") ||
				(strings.HasPrefix(name, "linux-") && strings.HasSuffix(name, "-amd64"))
			if wanted && !slices.Contains(all, name) {
				all, names = append(all, name), append(names, name)
			}
		}
	}
	return all, nil
}

// download fetches the packages into dir and returns their files.
func download(dir string, packages []string) (tree, error) {
	names, err := withDependencies(packages)
	if err == nil {
		_, err = command(dir, nil, "apt-get", append([]string{"-o", "Acquire::Retries=3", "download"}, names...)...)
	}
	if err != nil {
		return nil, fmt.Errorf("%w (the guest is made of Debian packages; try `apt-get update`)", err)
	}
	debs, err := filepath.Glob(filepath.Join(dir, "*.deb"))
	if err != nil {
		return nil, err
	}
	files := tree{}
	for _, deb := range debs {
		if err := unpack(deb, files); err != nil {
			return nil, fmt.Errorf("unpack %s: %w", deb, err)
		}
	}
	return files, nil
}

// unused matches documentation, and the bulk of the kernel's modules.
var unused = regexp.MustCompile(`^usr/share/|/kernel/(sound|drivers/(gpu|media|infiniband|net/\w+))/`)

func unpack(deb string, into tree) error {
	cmd := exec.Command("dpkg-deb", "--fsys-tarfile", deb)
	archive, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	err = into.addTar(archive, unused.MatchString)
	_, _ = io.Copy(io.Discard, archive) // the padding, so that dpkg-deb can end
	return errors.Join(err, cmd.Wait())
}
