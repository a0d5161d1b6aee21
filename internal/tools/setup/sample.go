// Package setup writes first configs: the sample node's, and a cluster node's.
package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

const sampleConfig = `# The node that "cardd serve" runs when it is given no config. Edit it freely.
node: sample
data_dir: data
pool: volumes
iscsi:
  listen: 127.0.0.1:3260
admin:
  listen: 127.0.0.1:9260
volumes:
  - name: sample
    size: 1GiB
`

// SamplePath is where this user's sample config lies.
func SamplePath() (string, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("there is no place for the sample volume: %w; set it, or give a config", err)
		}
		state = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(state, "cardd", "sample", "cardd.yaml"), nil
}

// WriteSample writes the sample config unless it is there, and returns its path.
func WriteSample() (string, error) {
	path, err := SamplePath()
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	if err := writeNew(path, sampleConfig, 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return path, nil
}

// SampleGuide says how to use the sample node.
func SampleGuide(c *conf.Config) string {
	return fmt.Sprintf(`
cardd is serving a sample volume from %s. Use it with either of:

  qemu-img info iscsi://%[2]s/%[3]s/0
  sudo iscsiadm -m node -T %[3]s -p %[2]s -o new && sudo iscsiadm -m node -T %[3]s --login

Watch it at http://%[4]s/ or with "cardd top". Ctrl-C stops it.

`, text.Safe(filepath.Dir(c.Path)), c.ISCSI.Listen, api.TargetName("sample"), c.Admin.Listen)
}

// writeNew writes a file that must not exist, and leaves none if it fails.
func writeNew(path, content string, mode fs.FileMode) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = f.WriteString(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		os.Remove(path)
	}
	return err
}
