// Package timetable turns an interval or a cron expression into instants, which
// are the same on every host.
package timetable

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/robfig/cron/v3"
)

const (
	day              = 24 * time.Hour
	longest, maxCron = 366 * day, 200
)

// Timetable is a series of whole seconds.
type Timetable struct {
	every time.Duration
	cron  cron.Schedule
	text  string
}

// Parse takes one of the two. An expression counts in UTC, unless it begins with CRON_TZ=ZONE.
func Parse(every, expression string) (t Timetable, err error) {
	switch {
	case (every == "") == (expression == ""):
		return t, errors.New("give either every, as in 1h, or cron, as in \"0 2 * * *\"")
	case every != "":
		t.every, err = parseInterval(every)
		t.text = "every " + t.every.String()
	default:
		expression = strings.Join(strings.Fields(expression), " ")
		t.cron, err = parseCron(expression)
		t.text = "cron " + expression
	}
	return t, err
}

func parseInterval(text string) (time.Duration, error) {
	interval, err := time.ParseDuration(text)
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day} {
		if digits, found := strings.CutSuffix(text, suffix); found {
			var count uint64
			count, err = strconv.ParseUint(digits, 10, 10)
			interval = time.Duration(count) * unit
		}
	}
	if err != nil || interval < time.Second || interval > longest || interval%time.Second != 0 {
		return 0, fmt.Errorf("every: %.80q is no interval; give whole seconds from 1s to 366d, as in 15m, 1h30m, 1d or 1w", text)
	}
	return interval, nil
}

func parseCron(expression string) (cron.Schedule, error) {
	refuse := func(why any) (cron.Schedule, error) {
		return nil, fmt.Errorf("cron: %.80q: %.200v; give minute, hour, day, month and weekday, as in \"0 2 * * *\" or \"CRON_TZ=Europe/Berlin 0 2 * * mon\"", expression, why)
	}
	zone, fields := "UTC", expression
	if first, rest, _ := strings.Cut(expression, " "); strings.HasPrefix(first, "CRON_TZ=") || strings.HasPrefix(first, "TZ=") {
		_, zone, _ = strings.Cut(first, "=")
		fields = rest
	}
	switch {
	case len(expression) > maxCron || strings.ContainsFunc(expression, unicode.IsControl):
		return refuse(fmt.Sprint("it is not one line of up to ", maxCron, " characters"))
	case zone == "Local" || zone == "localtime":
		return refuse("the nodes may differ in their local zones")
	case strings.HasPrefix(fields, "@every"):
		return refuse("an interval goes under every")
	}
	parsed, err := cron.ParseStandard("CRON_TZ=" + zone + " " + fields)
	if err != nil {
		return refuse(err)
	}
	// The library takes a list of commas for an empty set, and searches an empty set of minutes for years.
	if spec, ok := parsed.(*cron.SpecSchedule); !ok || spec.Minute == 0 || spec.Hour == 0 || spec.Dom == 0 || spec.Month == 0 || spec.Dow == 0 {
		return refuse("a field is empty")
	}
	return parsed, nil
}

// String is the same for two spellings of one interval.
func (t Timetable) String() string { return t.text }

// Next is the first instant after the given one, or zero if five years have none.
// Intervals count from a Monday's midnight in UTC.
func (t Timetable) Next(after time.Time) time.Time {
	if t.cron != nil {
		return t.cron.Next(after).UTC()
	}
	return after.Truncate(t.every).Add(t.every).UTC()
}

// Latest is the last instant after since and not after now, or zero.
func (t Timetable) Latest(since, now time.Time) time.Time {
	due := func(at time.Time) bool { return !at.IsZero() && !at.After(now) }
	latest := t.Next(since)
	if !due(latest) {
		return time.Time{}
	}
	// By halves, since a wrong clock can put years between the two.
	for none := now; due(t.Next(latest)); {
		middle := latest.Add(none.Sub(latest) / 2)
		if found := t.Next(middle); due(found) {
			latest = found
		} else {
			none = middle
		}
	}
	return latest
}
