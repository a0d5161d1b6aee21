package conf

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/leaf/timetable"
)

// A chain has 256 layers. Beside what it keeps, a schedule needs one for its
// newest snapshot, and two for those that a backup reads and compares.
const maxSchedules, maxKept = 8, 230

// Schedule takes snapshots of a volume, at an interval or by a cron expression.
type Schedule struct {
	Every string `json:"every,omitempty" yaml:"every"`
	Cron  string `json:"cron,omitempty"  yaml:"cron"`
	// Keep is how many of its snapshots stay, and as many of its backups.
	Keep int `json:"keep" yaml:"keep"`
	// Backup also sends each snapshot to the backup store.
	Backup bool `json:"backup,omitempty" yaml:"backup"`
}

// String is the form that ParseSchedule reads.
func (s Schedule) String() string {
	text := "every=" + s.Every
	if s.Cron != "" {
		text = "cron=" + s.Cron
	}
	if text += ",keep=" + strconv.Itoa(s.Keep); s.Backup {
		text += ",backup=true"
	}
	return text
}

// ParseSchedule reads and checks text such as "every=1h,keep=24" or
// "cron=0 2,14 * * *,keep=30,backup=true".
func ParseSchedule(text string) (s Schedule, err error) {
	var pairs []string
	for piece := range strings.SplitSeq(text, ",") {
		last := len(pairs) - 1
		if word := strings.TrimSpace(piece); last >= 0 && strings.HasPrefix(pairs[last], "cron=") && !strings.Contains(word, "=") && word != "backup" {
			pairs[last] += "," + piece // the comma is the expression's own
		} else {
			pairs = append(pairs, strings.TrimLeft(piece, " "))
		}
	}
	var seen []string
	for _, pair := range pairs {
		key, value, valued := strings.Cut(strings.TrimSpace(pair), "=")
		value = strings.TrimSpace(strings.Trim(value, `"'`))
		switch {
		case slices.Contains(seen, key):
			return s, fmt.Errorf("%s is given twice; give each schedule a flag of its own", key)
		case key == "every":
			s.Every = value
		case key == "cron":
			s.Cron = value
		case key == "keep":
			if s.Keep, err = strconv.Atoi(value); err != nil {
				return s, fmt.Errorf("keep: %.80q is not a whole number; write digits only", value)
			}
		case key == "backup":
			if s.Backup, err = strconv.ParseBool(value); !valued {
				s.Backup = true
			} else if err != nil {
				return s, fmt.Errorf("backup: %.80q is neither true nor false; write one of the two", value)
			}
		default:
			return s, fmt.Errorf("%.80q is no key of a schedule; write one as in every=1h,keep=24 or cron=0 2 * * *,keep=30,backup=true", key)
		}
		seen = append(seen, key)
	}
	_, err = s.check()
	return s, err
}

// check returns what tells the schedule from the volume's others.
func (s Schedule) check() (identity string, err error) {
	times, err := timetable.Parse(s.Every, s.Cron)
	switch {
	case err != nil:
		return "", err
	case times.Next(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero():
		return "", fmt.Errorf("cron: %q names no day that exists; check its day and month", s.Cron)
	case s.Keep < 1:
		return "", errors.New("keep: say how many snapshots stay, as in 24")
	case s.Keep > maxKept:
		return "", errKeepsTooMany(s.Keep)
	}
	return fmt.Sprint(times, s.Backup), nil
}

func errKeepsTooMany(kept int) error {
	return fmt.Errorf("keep: %d snapshots do not fit a volume's chain of 256 layers; keep at most %d in all, with a sparser schedule for the older ones", kept, maxKept)
}

func checkSchedules(schedules []Schedule, report func(key string, err error)) {
	if len(schedules) > maxSchedules {
		report("schedules", fmt.Errorf("has %d entries; use at most %d", len(schedules), maxSchedules))
		return
	}
	kept, seen := 0, map[string]bool{}
	for i, s := range schedules {
		identity, err := s.check()
		if err == nil && seen[identity] {
			err = errors.New("an earlier schedule does the same at the same times; keep one of them")
		}
		if report(fmt.Sprintf("schedules[%d]", i), err); err == nil {
			kept, seen[identity] = kept+s.Keep, true
		}
	}
	if kept > maxKept {
		report("schedules", errKeepsTooMany(kept))
	}
}
