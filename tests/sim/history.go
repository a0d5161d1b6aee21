package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/ownership"
)

// shownLines is how much of a history comes before its violation.
const shownLines = 120

// printHistory prints the end of what led to the violation, or with whole, all that happened.
func (w *world) printHistory(out io.Writer, whole bool) {
	lines := w.history
	if v := w.violation; v != nil && !whole {
		lines = slices.DeleteFunc(slices.Clone(lines), func(l line) bool { return v.volume != "" && l.volume != "" && l.volume != v.volume })
		lines = lines[max(0, len(lines)-shownLines):]
	}
	for _, l := range lines {
		fmt.Fprintln(out, l)
	}
}

func verdictOf(err error) string {
	if err == nil {
		return "done"
	}
	return "FAILED, " + oneLine(err)
}

func oneLine(v any) string { return strings.ReplaceAll(fmt.Sprint(v), "\n", "; ") }

func (v *volume) say(format string, args ...any) { v.p.w.say(v.p.name, v.name, format, args...) }

func (v *volume) sayStep(was ownership.State, event ownership.Event, actions []ownership.Action) {
	if !v.p.w.recording {
		return
	}
	var parts []string
	if done, ok := event.(ownership.Done); ok && done.Err != nil {
		parts = append(parts, verdictOf(done.Err))
	}
	for _, action := range actions {
		if words := describe(action); words != "" {
			parts = append(parts, words)
		}
	}
	words := strings.Join(parts, "; ")
	switch now := v.machine.State(); {
	case now != was && words != "":
		v.say("%v > %v: %s", was, now, words)
	case now != was:
		v.say("%v > %v", was, now)
	case words != "":
		v.say("%s", words)
	}
}

func describe(action ownership.Action) string {
	switch a := action.(type) {
	case ownership.Commit:
		return fmt.Sprintf("commit %v", a.Edit)
	case ownership.Record:
		return fmt.Sprintf("commit %v", a.Edit)
	case ownership.Open:
		words := fmt.Sprintf("open term %d on %s", a.Record.Term, a.Record.Top)
		if a.From.Versions != nil && a.From.Top == a.Record.Top {
			words += ", with a warm cache"
		}
		if a.Reclaim {
			words += ", and lock " + a.Layers[1].ID
		}
		return words
	case ownership.Probe:
		return "ask " + a.Node + " to try the storage"
	case ownership.FindHeir:
		return fmt.Sprintf("ask %v to try the storage", a.Nodes)
	case ownership.AskHeirs:
		return fmt.Sprintf("ask %v to try the storage", a.Nodes)
	case ownership.Reach:
		return "try the storage"
	case ownership.Offer:
		return "offer the handover to " + a.Node
	case ownership.Cut:
		return "cut the layers loose, since " + oneLine(a.Why)
	case ownership.Remove:
		return "remove " + a.Layer.ID
	}
	return "" // the state says it
}

func (s *stack) sayJournal(a *journal.Action) {
	if !s.p.w.recording {
		return
	}
	var changes []string
	for _, e := range a.Changes {
		block, v := s.p.w.blockOf(e)
		changes = append(changes, fmt.Sprintf("%v in block %d", v, block))
	}
	var holders []string
	if a.Record != nil {
		for _, h := range a.Record.Holders {
			holders = append(holders, h.Name)
		}
	}
	switch a.Op {
	case journal.Done, journal.WriteThrough, journal.FlushDisk, journal.Destage, journal.LookUp:
	case journal.Append:
		if a.Number == 1 {
			s.say("journal: create log %x on %v", a.Record.Log, holders)
		} else if changes != nil {
			s.say("journal: batch %d to %v: %s", a.Number, holders, strings.Join(changes, ", "))
		}
	case journal.Seal, journal.Sync:
		s.say("journal: %v log %x on %v", a.Op, a.Record.Log, holders)
	default:
		s.say("journal: %s", oneLine(a))
	}
}

var conditionNames = map[journal.Condition]string{journal.Whole: "whole", journal.Rebooted: "rebooted", journal.Partial: "partial"}

func (s *stack) saySurvey(found survey) {
	if !s.p.w.recording {
		return
	}
	var copies []string
	for i, r := range found.replies {
		if name := found.Holders[i].Name; r.Err != nil {
			copies = append(copies, fmt.Sprintf("%s: %v", name, r.Err))
		} else {
			copies = append(copies, fmt.Sprintf("%s: %s, batches %d to %d", name, conditionNames[r.Condition], r.Flushed+1, r.Last))
		}
	}
	s.say("journal: %s", strings.Join(copies, "; "))
}

func (c *command) String() string {
	switch c.kind {
	case writing:
		return fmt.Sprintf("write %v to block %d through %s", c.value, c.block, c.via.name)
	case reading:
		return fmt.Sprintf("read block %d through %s", c.block, c.via.name)
	}
	return "flush through " + c.via.name
}

func (c *command) sayBegun() {
	if w := c.oracle.w; w.recording && !w.calm {
		w.say("guest", c.oracle.name, "%v ...", c)
	}
}

func (c *command) sayEnded(v value, err error) {
	switch w := c.oracle.w; {
	case !w.recording:
	case c.kind == reading && err == nil:
		w.say("guest", c.oracle.name, "%v: %v", c, v)
	default:
		w.say("guest", c.oracle.name, "%v: %s", c, verdictOf(err))
	}
}
