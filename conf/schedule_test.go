package conf

import (
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/leaf/timetable"
)

var scheduleTexts = map[string]string{
	"every=1h,keep=24":                             "",
	"keep=1, every=1w, backup":                     "",
	"cron=0 2,14 * * mon,fri,keep=30,backup=true":  "",
	"keep=3,cron=CRON_TZ=Asia/Tokyo 0 2 * * 1,3,5": "",
	"cron=@daily,keep=7":                           "",
	"every=1h":                                     "how many snapshots",
	"every=500ms,keep=1":                           "whole seconds",
	"every=60,keep=1":                              "whole seconds",
	"every=1h,keep=231":                            "256 layers",
	"every=1h,cron=@daily,keep=1":                  "either",
	"every=1h,keep=1,every=2h":                     "twice",
	"evry=1h,keep=1":                               "no key",
	"cron=0 0 30 2 *,keep=1":                       "no day that exists",
	"cron=TZ=UTC,keep=1":                           "5 fields",
	"cron=, * * * *,keep=1":                        "empty",
	"cron=TZ=Local 0 0 * * *,keep=1":               "local zones",
	"cron=@every 1h,keep=1":                        "under every",
}

func TestParseSchedule(t *testing.T) {
	for text, want := range scheduleTexts {
		if _, err := ParseSchedule(text); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}

func TestSchedulesTogether(t *testing.T) {
	for want, schedules := range map[string][]Schedule{
		"256 layers": {{Every: "1h", Keep: 200}, {Every: "1d", Keep: 31}},
		"same times": {{Every: "1h", Keep: 1}, {Every: "60m", Keep: 2}},
	} {
		if err := (Settings{Schedules: schedules}).Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: %v, want %q", schedules, err, want)
		}
	}
}

func TestCronIgnoresTheHostsZone(t *testing.T) {
	now := time.Date(2027, 1, 1, 6, 0, 0, 0, time.FixedZone("host", 5*3600))
	for expression, hour := range map[string]int{"0 2 * * *": 2, "CRON_TZ=Asia/Tokyo 0 2 * * *": 17} {
		times, err := timetable.Parse("", expression)
		if want := time.Date(2027, 1, 1, hour, 0, 0, 0, time.UTC); err != nil || times.Next(now) != want {
			t.Errorf("%s: %v, %v", expression, times.Next(now), err)
		}
	}
}

func FuzzParseSchedule(f *testing.F) {
	for text := range scheduleTexts {
		f.Add(text, uint32(1e8))
	}
	f.Fuzz(func(t *testing.T, text string, seconds uint32) {
		s, err := ParseSchedule(text)
		if err != nil {
			return
		}
		times, _ := timetable.Parse(s.Every, s.Cron)
		since := time.Unix(1.8e9, 0)
		now := since.Add(time.Duration(seconds%2e9) * time.Second)
		if latest := times.Latest(since, now); !latest.IsZero() && (latest.After(now) || !latest.After(since) || !times.Next(latest).After(now) && !times.Next(latest).IsZero()) {
			t.Errorf("the latest run of %v until %v is %v", s, now, latest)
		}
	})
}
