package units

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

const fstab = `# a comment
UUID=1 / ext4 _netdev 0 1
/dev/sda2 /home ext4 defaults 0 2
nas:/cardd /mnt/nfs nfs4 _netdev 0 0
/dev/mapper/san /mnt/san xfs _netdev 0 0
LABEL=db /srv/my\040db/ ext4 nofail,_netdev 0 0
#LABEL=old /old ext4 _netdev 0 0
`

func TestMountsAreSortedIntoBeneathAndAbove(t *testing.T) {
	dir := t.TempDir()
	if err := os.Symlink("/mnt/nfs/not-yet-mounted", dir+"/link"); err != nil {
		t.Fatal(err)
	}
	config := &conf.Config{Pool: dir + "/link/pool", Volumes: []conf.Volume{{Backend: "/mnt/san/db.img"}, {Backend: "nbd://nas:10809/x"}}}
	if err := Generate(dir, config, fstab); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(dir + "/cardd.service.d/mounts.conf")
	got := string(text)
	if !strings.Contains(got, "After=mnt-nfs.mount\n") || !strings.Contains(got, "After=mnt-san.mount\n") || strings.Contains(got, "nas") ||
		strings.Count(got, "Before=") != 1 || !strings.Contains(got, `Before=srv-my\x20db.mount`) {
		t.Error(got)
	}
}

func TestNamesAreThoseOfSystemd(t *testing.T) {
	testenv.Need(t, "systemd-escape")
	for _, point := range []string{"/a/b", "/.a/.b-c", "/ä %i\\:_"} {
		want, err := exec.Command("systemd-escape", "--path", "--suffix=mount", point).Output()
		if got := mountUnit(point); err != nil || got != strings.TrimSpace(string(want)) {
			t.Errorf("%s is %s, want %s (%v)", point, got, want, err)
		}
	}
}

func FuzzFstab(f *testing.F) {
	f.Add(fstab)
	f.Add(`/dev/x /a\012[Service]\777 x _netdev`)
	valid := regexp.MustCompile(`\A[\w:.\\-]+\.mount\z`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, point := range networkDisks(text) {
			if !filepath.IsAbs(point) || !valid.MatchString(mountUnit(point)) {
				t.Errorf("%q gives the unit %q", point, mountUnit(point))
			}
		}
	})
}
