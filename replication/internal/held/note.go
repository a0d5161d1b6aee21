package held

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// note is what data_dir remembers of a journal that lies elsewhere: its path,
// and on the next line its file system's ID, or "device".
type note struct{ path, home string }

func notePath(c Config) string { return filepath.Join(c.Dir, "elsewhere") }

// readNote gives the zero note if there is none. A damaged one names no path in use.
func readNote(c Config) note {
	text, _ := os.ReadFile(notePath(c))
	path, home, _ := strings.Cut(string(text), "\n")
	return note{path, home}
}

func noteOf(path string) note {
	var fs unix.Statfs_t
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return note{path, "device"}
	}
	_ = unix.Statfs(filepath.Dir(path), &fs) // opening the file will fail too
	return note{path, fmt.Sprint(fs.Fsid.Val)}
}

func writeNote(c Config) {
	if now := noteOf(c.Path); c.Path != "" && c.Dir != "" && readNote(c) != now {
		_ = os.WriteFile(notePath(c), []byte(now.path+"\n"+now.home), 0o600) // the next start tries again
	}
}

// checkHome refuses a new journal where the last one may only be out of sight.
func checkHome(c Config) error {
	before := readNote(c)
	if c.Path == "" || before.path != c.Path || before.home != "device" && before == noteOf(c.Path) {
		return nil
	}
	return fmt.Errorf("this node had a journal there, and now finds another file system or a blank device; "+
		"mount or attach the right one, or to begin an empty journal remove %s", notePath(c))
}
