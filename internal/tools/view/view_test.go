package view

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
)

func expectLines(t *testing.T, got string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(`(?m)` + pattern).MatchString(got) {
			t.Errorf("nothing matches %q in:\n%s", pattern, got)
		}
	}
}

// fleet has volumes that read the more, and use the less, the higher their number.
func fleet(volumes int) *screen {
	s := &screen{frame: Frame{Status: api.Status{Node: "a", Quorum: true}}}
	for i := range volumes {
		s.frame.Status.Volumes = append(s.frame.Status.Volumes, api.Volume{
			Name: fmt.Sprintf("vm%03d", i), State: "online", Used: int64(volumes-i) << 20,
			Activity: api.Activity{Read: api.Traffic{IOPS: float64(i), Bandwidth: float64(i << 12), P99: 0.001}},
		})
	}
	return s
}

func TestKeysSortAndScrollAThousandVolumes(t *testing.T) {
	s := fleet(1000)
	for _, step := range []struct{ keys, first, foot string }{
		{"", "vm999", "1-9 of 1000 by iops"},
		{"\x1b[B\x1b[B\x1b[A", "vm998", "2-10 of 1000"},
		{"\x1b[6~", "vm989", "11-19 of 1000"},
		{"Gjj", "vm008", "992-1000 of 1000"},
		{"u", "vm000", "1-9 of 1000 by used"},
		{"\x1b[1;2R", "vm000", "by used "},
		{"R", "vm999", "by used, reversed"},
		{"nv", "vm000", "1-19 of 1000 by name"},
	} {
		if s.press(step.keys) {
			t.Fatalf("%q quits", step.keys)
		}
		expectLines(t, strings.Join(s.lines(80, 24), "\n"), `^VOLUME .*\n`+step.first, step.foot, `\[n\]ame$`)
	}
	if !s.press("q") || !s.press(controlC) {
		t.Error("q or Ctrl-C does not quit")
	}
}

func TestANarrowScreenKeepsTheColumnThatItSortsBy(t *testing.T) {
	s := fleet(3)
	s.press("t")
	expectLines(t, strings.Join(s.lines(50, 24), "\n"), `^VOLUME +READS +WRITES .*THROTTLED$`)
}

func FuzzKeys(f *testing.F) {
	f.Add("\x1b[6~Gkv\x1b", uint8(80), uint8(24), uint8(30))
	f.Add("pkG", uint8(0), uint8(0), uint8(0))
	f.Fuzz(func(t *testing.T, keys string, w, h, volumes uint8) {
		s, width, height := fleet(int(volumes)), int(w)+1, int(h)+1
		s.press(keys)
		if lines := s.lines(width, height); len(lines) > height || widest(strings.Join(lines, "\n")) >= width {
			t.Errorf("%q does not fit %d by %d", lines, width, height)
		}
	})
}

func TestStatusFoldsEffectsAndSaysWhatIsUnknown(t *testing.T) {
	cause := api.Problem{Warning: api.Warning{Text: "the cause"}}
	for i := range 12 {
		cause.Effects = append(cause.Effects, api.Warning{Text: fmt.Sprint("effect ", i)})
	}
	lost := api.Volume{
		Name: "db", UsedUnknown: true, Uncounted: []string{"b"}, WriteBack: &api.WriteBack{Unknown: true}, Holder: "iqn.x\x1b[2J",
		Settings: conf.Settings{Write: "back", Attach: "exclusive", Labels: map[string]string{"team": "shop"}},
		Activity: api.Activity{Read: api.Traffic{IOPS: 7}, Sources: api.Reads{RAM: 900, Prefetched: 800, Disk: 100}},
	}
	var status, shown strings.Builder
	Status(&status, api.Status{
		Warnings: []string{"the cause"}, Problems: []api.Problem{cause}, Volumes: []api.Volume{lost}, Reads: lost.Activity.Sources,
		Pool: &api.PoolSpace{Size: 4 << 30, Used: 1 << 30, Free: 3 << 30, Provisioned: 6 << 30, Limit: 8 << 30},
	})
	expectLines(t, status.String(), `QUORUM\nWARNING: the cause\n  - effect 0$`, `effect 9\n  - and 2 more$`,
		`^RAM +100 B +10.0%`, `^prefetch +800 B +80.0%`, `^Pool: +1 GiB of 4 GiB used, 3 GiB free, 6 GiB of 8 GiB provisioned$`,
		`^db .* unknown +back, dirty data unknown .*exclusive, held by iqn.x.* team=shop`, `^db +7.0 .* 10% +80% +unknown`, `does not answer: b$`)
	Volume(&shown, lost)
	expectLines(t, shown.String(), `^Used: +unknown`, `^Labels: +team=shop`, `^Reads from: +RAM 10.0%, prefetch 80.0%, disk 10.0%$`, `does not answer: b$`)
	if strings.Contains(status.String()+shown.String(), "\x1b") {
		t.Error("an initiator's name reaches the terminal raw")
	}
}
