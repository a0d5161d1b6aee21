package view

import (
	"fmt"
	"strings"
)

const (
	controlC = "\x03"
	// leastRows of volumes stay on a screen, whatever else there is to say.
	leastRows = 3
)

// screen is what a terminal shows of a frame, and what keys do to that.
type screen struct {
	top          Top
	frame        Frame
	onlyVolumes  bool
	first, shown int // rows of volumes
}

// The keys that send several bytes, as xterm and the Linux console have them.
var keyNames = strings.NewReplacer(
	"\x1b[A", "k", "\x1bOA", "k", "\x1b[B", "j", "\x1bOB", "j", "\x1b[5~", "p", "\x1b[6~", " ",
	"\x1b[H", "g", "\x1bOH", "g", "\x1b[1~", "g", "\x1b[F", "G", "\x1bOF", "G", "\x1b[4~", "G", controlC, "q")

// press takes what one read of the keyboard gave.
func (s *screen) press(input string) (quit bool) {
	// The letters in any other sequence are no keys.
	keys, _, _ := strings.Cut(keyNames.Replace(input), "\x1b")
	for _, key := range []byte(keys) {
		switch key {
		case 'q':
			return true
		case 'j':
			s.first++
		case 'k':
			s.first--
		case ' ':
			s.first += s.shown
		case 'p':
			s.first -= s.shown
		case 'g':
			s.first = 0
		case 'G':
			s.first = len(s.frame.Status.Volumes)
		case 'v':
			s.onlyVolumes = !s.onlyVolumes
		case 'R':
			s.top.Order.Reverse, s.first = !s.top.Order.Reverse, 0
		}
		for i, k := range sortKeys {
			if k.letter == key {
				s.top.Order, s.first = Order{index: i}, 0
			}
		}
	}
	return false
}

const (
	sortHelp = "[i]ops [r]ead [w]rite [b]ytes [l]at [d]epth [t]hrot [e]rr [h]it [u]sed [n]ame"
	keysHelp = "  R reverse, arrows scroll, v overview, q quit"
)

// lines lays the frame out, short of the last column, where lines wrap.
func (s *screen) lines(width, height int) []string {
	var above, table strings.Builder
	s.frame.heading(&above, !s.onlyVolumes)
	lines := splitLines(above.String())
	const fixed = 4 // a gap, the table's heading, and two lines of help
	lines = lines[:min(len(lines), max(1, height-fixed-leastRows))]

	volumes := s.top.Pick(s.frame.Status.Volumes)
	s.shown = min(len(volumes), max(1, height-fixed-len(lines)))
	s.first = max(0, min(s.first, len(volumes)-s.shown))
	activity(&table, volumes[s.first:][:s.shown], s.top.Order, width)
	lines = append(append(lines, ""), splitLines(table.String())...)
	lines = append(lines, fmt.Sprintf("%d-%d of %d by %s%s%s", min(s.first+1, s.shown+s.first), s.first+s.shown, len(volumes),
		&s.top.Order, when(s.top.Order.Reverse, ", reversed"), keysHelp), sortHelp)

	lines = lines[:min(len(lines), height)]
	for i, l := range lines {
		lines[i] = fmt.Sprintf("%.*s", width-1, l)
	}
	return lines
}

func splitLines(text string) []string { return strings.Split(strings.TrimRight(text, "\n"), "\n") }
